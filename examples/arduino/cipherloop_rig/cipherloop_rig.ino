// A rig for `cipherloop bridge`, on an Arduino Uno. docs/arduino.md is its guide.
//
// In each period it sends "TAG:y;r", and applies the answer "TAG:u;STATUS" if that comes before
// the next sample. Edit the three numbered parts. Print nothing else on Serial.

#include <Arduino.h>

// ---- 1. Constants ------------------------------------------------------------------------------

const unsigned long PERIOD_MS = 100;  // The sampling period of the controller.
const float REFERENCE = 2.0;          // The set-point, in the units of measure().
const float INPUT_MIN = 0.0;          // drive() never gets a value outside these limits.
const float INPUT_MAX = 4.0;          // Give provision the same limits.
const float SAFE_INPUT = 0.0;         // Applied at the start, and by the watchdog.
const byte WATCHDOG_SAMPLES = 5;      // The watchdog acts after so many samples with no answer.
const unsigned long RETRY_MS = 2000;  // How often to ask a silent bridge. Keep --timeout below it.
const unsigned long BAUD = 115200;    // The bridge's --baud.
const byte DECIMALS = 4;              // Of each number that is sent.

static_assert(WATCHDOG_SAMPLES > 0, "WATCHDOG_SAMPLES must be at least 1");

// ---- 2. Measure --------------------------------------------------------------------------------

// The plant's output y. Here it is the voltage on pin A0. Return NAN if the sensor has failed,
// and the bridge will answer with its safe input.
float measure() {
  return analogRead(A0) * (5.0 / 1023);
}

// ---- 3. Drive ----------------------------------------------------------------------------------

// Apply the plant's input u. Here it is the mean voltage of the PWM on pin 9.
void drive(float u) {
  analogWrite(9, lround(u * (255 / 5.0)));
}

// ---- The rest needs no editing -----------------------------------------------------------------

// All tags have six digits, so the stub of one answer and the whole of another never make a tag.
const unsigned long FIRST_TAG = 100000, LAST_TAG = 999999;

unsigned long tag = LAST_TAG;  // Of the newest line.
unsigned long sampledAt, sentAt;
float applied;
bool awaited = false;      // The present sample was sent, and has no answer yet.
bool bridgeKnows = false;  // The applied input is the bridge's answer to the last sample.
byte missed = 0;           // Samples in a row with no answer in time.
byte owed = 0;             // Lines that the bridge has not answered, even late.

char answer[40];
byte answerLength = 0;
bool damaged = false;  // The answer that is coming in has lost bytes, or has wrong ones.

void apply(float u) {
  applied = constrain(u, INPUT_MIN, INPUT_MAX);
  drive(applied);
}

// The end of the digits at `text`, or NULL if there are none.
const char *afterDigits(const char *text) {
  const char *end = text;
  while (isDigit(*end)) end++;
  return end == text ? NULL : end;
}

// Whether `text` is exactly the present sample's "TAG:NUMBER;STATUS". If so, `u` gets the number.
bool parseAnswer(const char *text, float &u) {
  char start[12];
  strcat(ultoa(tag, start, 10), ":");
  if (strncmp(text, start, strlen(start)) != 0) return false;
  const char *number = text + strlen(start);
  const char *end = afterDigits(*number == '-' ? number + 1 : number);
  if (end && *end == '.') end = afterDigits(end + 1);
  if (!end || (strcmp(end, ";ok") && strcmp(end, ";held") && strcmp(end, ";safe"))) return false;
  u = atof(number);
  return true;
}

void endAnswer() {
  float u;
  answer[answerLength] = '\0';
  if (owed > 0) owed--;
  if (awaited && !damaged && parseAnswer(answer, u)) {
    apply(u);
    bridgeKnows = applied == u;
    awaited = false;
    missed = owed = 0;
  }
  answerLength = 0;
  damaged = false;
}

// Take the bytes that have come, and wait for no more.
void readAnswers() {
  int count = Serial.available();
  // A full buffer loses what comes next. That could turn 1.16 into 116, so the answer that spans
  // the gap is not used. The margin is for bytes that arrive between this look and the first read.
  const bool overflowed = count >= SERIAL_RX_BUFFER_SIZE - 4;
  for (; count > 0; count--) {
    const char c = Serial.read();
    if (c == '\n') {
      endAnswer();
    } else if (isGraph(c) && answerLength < sizeof answer - 1) {
      answer[answerLength++] = c;
    } else if (c != '\r') {
      damaged = true;
    }
  }
  if (overflowed) {
    while (Serial.available()) Serial.read();
    damaged = true;
  }
}

void sendLine(float y, float lastInput) {
  tag = tag == LAST_TAG ? FIRST_TAG : tag + 1;
  Serial.print(tag);
  Serial.print(':');
  Serial.print(y, DECIMALS);
  Serial.print(';');
  Serial.print(REFERENCE, DECIMALS);
  // This starts the controller with no bump, and later keeps it from winding up.
  if (!bridgeKnows) {
    Serial.print(';');
    Serial.print(lastInput, DECIMALS);
  }
  Serial.print('\n');
}

void sample() {
  const float lastInput = applied;
  if (missed < WATCHDOG_SAMPLES) {
    missed++;  // Until the answer comes.
  } else {
    apply(SAFE_INPUT);
  }
  const float y = measure();
  // A bridge that has fallen behind would have to work through every line that piled up.
  awaited = owed < WATCHDOG_SAMPLES || sampledAt - sentAt >= RETRY_MS;
  if (awaited) {
    sendLine(y, lastInput);
    sentAt = sampledAt;
    if (owed < WATCHDOG_SAMPLES) owed++;
  }
  bridgeKnows = false;
}

void setup() {
  apply(SAFE_INPUT);
  Serial.begin(BAUD);
  sampledAt = millis();
}

void loop() {
  const unsigned long elapsed = millis() - sampledAt;
  if (elapsed >= PERIOD_MS) {
    sampledAt += elapsed - elapsed % PERIOD_MS;  // No drift, and no burst after a delay.
    sample();
  }
  readAnswers();
}
