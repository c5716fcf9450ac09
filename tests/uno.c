/* An Arduino Uno under simavr, with a voltage on A0 and PWM on pin 9. Usage: uno SKETCH.elf
 *
 * Each line of standard input, "MILLIVOLTS HEX", sets A0, queues bytes for the serial port, and
 * runs the board for 5 ms. The reply is one line of events, each "KIND,MICROSECONDS,VALUE":
 * t for a byte that the board sent, r for a byte that reached it, and p for a new duty of 255.
 */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <avr_adc.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

enum { CYCLES_PER_US = 16, TICK = 5000 * CYCLES_PER_US, BYTE = 100 * CYCLES_PER_US };
/* analogWrite sets two registers in turn, so a duty counts only when it has lasted this long. */
enum { SETTLED = 50 * CYCLES_PER_US };
enum { PORTB = 0x25, TCCR1A = 0x80, OCR1AL = 0x88, COM1A1 = 0x80, PIN_9 = 0x02 };

static avr_t *avr;
static FILE *events;

static void report(char kind, unsigned value) {
  fprintf(events, "%c,%llu,%u ", kind, (unsigned long long)avr->cycle / CYCLES_PER_US, value);
}

static void sent(avr_irq_t *irq, uint32_t value, void *unused) { report('t', value); }

static unsigned duty(void) {
  if (avr->data[TCCR1A] & COM1A1) return avr->data[OCR1AL];
  return avr->data[PORTB] & PIN_9 ? 255 : 0;
}

int main(int argc, char **argv) {
  static elf_firmware_t firmware;
  static char line[8192];
  static unsigned char queue[65536];
  unsigned short head = 0, tail = 0;
  unsigned seen = 0, reported = 0;
  avr_cycle_count_t end = 0, next_byte = 0, seen_at = 0;
  uint32_t no_echo_or_sleep = 0;

  /* simavr prints its own messages on standard output. */
  events = fdopen(dup(1), "w");
  dup2(2, 1);
  if (argc != 2 || elf_read_firmware(argv[1], &firmware)) return 2;
  avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = CYCLES_PER_US * 1000000;
  avr->vcc = avr->avcc = avr->aref = 5000;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_echo_or_sleep);
  avr_irq_t *serial = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT);
  avr_irq_t *a0 = avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0);
  avr_irq_register_notify(
      avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), sent, NULL);

  while (fgets(line, sizeof line, stdin)) {
    char *hex;
    avr_raise_irq(a0, strtoul(line, &hex, 10));
    for (hex++; sscanf(hex, "%2hhx", &queue[tail]) == 1; hex += 2) tail++;
    for (end += TICK; avr->cycle < end;) {
      int state = avr_run(avr);
      if (state == cpu_Done || state == cpu_Crashed) return 1;
      if (head != tail && avr->cycle >= next_byte) {
        report('r', queue[head]);
        avr_raise_irq(serial, queue[head++]);
        next_byte = avr->cycle + BYTE;
      }
      if (duty() != seen) {
        seen = duty();
        seen_at = avr->cycle;
      } else if (seen != reported && avr->cycle - seen_at >= SETTLED) {
        report('p', reported = seen);
      }
    }
    fputc('\n', events);
    fflush(events);
  }
  return 0;
}
