/* A pump that fills a leaking tank, for FMI 2 and 3, as model exchange and as co-simulation.
 *
 *   level' = (flow + rain - leak sqrt(level)) / area      flow' = (2 pump - flow) / lag
 *
 * A siphon halves the level at the rim, and a bucket adds 0.25 at a set time. tests/fmus.py has the
 * variables, in the order of their references.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LEVEL, FLOW, PUMPED, D_LEVEL, D_FLOW, D_PUMPED, PUMP, RAIN, GAUGE, OUTFLOW, AREA, LEAK, LAG,
       DIRECT, RIM, BUCKET_S, FAULT_S, SKEW, STALE, SPILL, COUNT, BOTH_INPUTS = 100, BOTH_OUTPUTS };
enum { REFUSES = 1, CRASHES, GIVES_NAN, ENDS };
typedef void (*Log2)(void *, const char *, int, const char *, const char *, ...);
typedef void (*Log3)(void *, int, const char *, const char *);
typedef struct { double v[COUNT], time, old; int fault; bool poured; Log2 log2; Log3 log3; } Tank;

static int living;

static Tank *new_tank(const char *token) {
  static const double start[COUNT] = {[LEVEL] = 1, [PUMP] = 0.5, [AREA] = 2, [LEAK] = 0.5,
    [LAG] = 0.5, [RIM] = 1e30, [BUCKET_S] = 1e30, [FAULT_S] = 1e30, [SKEW] = 1};
  if (living && !strcmp(token, "alone")) return NULL;
  Tank *t = calloc(1, sizeof *t);
  memcpy(t->v, start, sizeof start);
  living++;
  puts("An FMU may print.");
  fflush(stdout);
  return t;
}

static bool failing(Tank *t, int how) { return t->fault == how && t->time > t->v[FAULT_S]; }

static int update(Tank *t) {
  double *v = t->v;
  if (failing(t, CRASHES)) { fputs("the pump burst\n", stderr); abort(); }
  if (failing(t, REFUSES)) {
    if (t->log2) t->log2(NULL, "tank", 3, "error", "the %s ran dry", "pump");
    else t->log3(NULL, 3, "error", "the pump ran dry");
    return 3;
  }
  v[OUTFLOW] = failing(t, GIVES_NAN) ? NAN : v[LEAK] * sqrt(v[LEVEL]);
  v[D_LEVEL] = (v[FLOW] + v[RAIN] - v[OUTFLOW]) / v[AREA];
  v[D_LEVEL] += v[SPILL] * fmax(v[LEVEL] - 2, 0) * v[PUMPED] / v[AREA];
  v[D_FLOW] = (2 * v[PUMP] - v[FLOW]) / v[LAG];
  v[D_PUMPED] = v[FLOW];
  v[GAUGE] = v[LEVEL] + v[DIRECT] * v[PUMP];
  return 0;
}

static int first(unsigned r) { return r == BOTH_INPUTS ? PUMP : r == BOTH_OUTPUTS ? GAUGE : (int)r; }
static int size(unsigned r) { return r < BOTH_INPUTS ? 1 : 2; }

static int get(Tank *t, const unsigned *r, size_t n, double *out) {
  int status = update(t);
  for (; n--; r++) for (int i = 0; i < size(*r); i++) *out++ = t->v[first(*r) + i];
  return status;
}

static int set(Tank *t, const unsigned *r, size_t n, const double *in) {
  for (; n--; r++) for (int i = 0; i < size(*r); i++) t->v[first(*r) + i] = *in++;
  return 0;
}

static int slopes(Tank *t, const unsigned *r, size_t n, unsigned known, const double *seed, double *out) {
  double *v = t->v, d[COUNT] = {0};
  for (int i = 0; i < size(known); i++) d[first(known) + i] = seed[i] * v[SKEW];
  d[OUTFLOW] = v[LEAK] / 2 / sqrt(v[LEVEL]) * d[LEVEL];
  d[D_LEVEL] = (d[FLOW] + d[RAIN] - d[OUTFLOW]) / v[AREA];
  d[D_FLOW] = (2 * d[PUMP] - d[FLOW]) / v[LAG];
  d[D_PUMPED] = d[FLOW];
  d[GAUGE] = d[LEVEL] + v[DIRECT] * d[PUMP];
  for (; n--; r++) for (int i = 0; i < size(*r); i++) *out++ = d[first(*r) + i];
  return 0;
}

/* Whether the bucket is still to come. */
static bool events(Tank *t) {
  if (t->v[LEVEL] >= t->v[RIM]) t->v[LEVEL] /= 2;
  if (!t->poured && t->time >= t->v[BUCKET_S]) { t->v[LEVEL] += 0.25; t->poured = true; }
  return !t->poured;
}

/* Heun's method. A stale pump acts a step late, which no derivative shows. */
static int step(Tank *t, double from, double span) {
  double *v = t->v, h = span / 200, now = v[PUMP], x[3], d[3];
  if (v[STALE]) v[PUMP] = t->old;
  for (int k = 0; k < 200; k++) {
    t->time = from + (k + 1) * h;
    if (update(t)) return 3;
    for (int i = 0; i < 3; i++) { x[i] = v[i]; d[i] = v[D_LEVEL + i]; v[i] += h * d[i]; }
    update(t);
    for (int i = 0; i < 3; i++) v[i] = x[i] + h / 2 * (d[i] + v[D_LEVEL + i]);
  }
  t->old = v[PUMP] = now;
  return 0;
}

#define BOTH(name, parameters, ...) \
  int fmi2##name parameters { __VA_ARGS__ } int fmi3##name parameters { __VA_ARGS__ }
BOTH(EnterInitializationMode, (), return 0;)
BOTH(ExitInitializationMode, (Tank *t), t->old = t->v[PUMP]; return update(t);)
BOTH(EnterEventMode, (), return 0;)
BOTH(EnterContinuousTimeMode, (), return 0;)
BOTH(Terminate, (), return 0;)
BOTH(FreeInstance, (Tank *t), living--; free(t); return 0;)
BOTH(SetTime, (Tank *t, double time), t->time = time; return 0;)
BOTH(SetContinuousStates, (Tank *t, double *x), memcpy(t->v, x, 3 * sizeof *x); return 0;)
BOTH(GetContinuousStates, (Tank *t, double *x), memcpy(x, t->v, 3 * sizeof *x); return 0;)
BOTH(GetNominalsOfContinuousStates, (Tank *t, double *x), x[0] = 1; x[1] = x[2] = 0; return 0;)
BOTH(GetEventIndicators, (Tank *t, double *z), *z = t->v[RIM] - t->v[LEVEL]; return 0;)

static const unsigned rates[] = {D_LEVEL, D_FLOW, D_PUMPED};

void *fmi2Instantiate(char *name, int kind, char *token, char *folder, Log2 *callbacks) {
  Tank *t = new_tank(token);
  if (t) t->log2 = *callbacks;
  return t;
}
int fmi2SetupExperiment() { return 0; }
int fmi2GetReal(Tank *t, unsigned *r, size_t n, double *v) { return get(t, r, n, v); }
int fmi2SetReal(Tank *t, unsigned *r, size_t n, double *v) { return set(t, r, n, v); }
int fmi2SetInteger(Tank *t, unsigned *r, size_t n, int *v) { t->fault = *v; return 0; }
int fmi2GetDerivatives(Tank *t, double *d) { return get(t, rates, 3, d); }
int fmi2DoStep(Tank *t, double from, double span) { return step(t, from, span); }
int fmi2CompletedIntegratorStep(Tank *t, int keep, int *event, int *ends) {
  *event = 0; *ends = failing(t, ENDS);
  return 0;
}
typedef struct { int again, ends, nominals, values, timed; double next; } EventInfo;
int fmi2NewDiscreteStates(Tank *t, EventInfo *info) {
  *info = (EventInfo){.values = 1, .timed = events(t), .next = t->v[BUCKET_S]};
  return 0;
}
int fmi2GetDirectionalDerivative(Tank *t, unsigned *r, size_t n, unsigned *known, size_t m,
                                 double *seed, double *out) {
  return slopes(t, r, n, *known, seed, out);
}

void *fmi3InstantiateModelExchange(char *name, char *token, char *folder, bool visible, bool logs,
                                   void *environment, Log3 log) {
  Tank *t = new_tank(token);
  if (t) t->log3 = log;
  return t;
}
void *fmi3InstantiateCoSimulation(char *name, char *token, char *folder, bool visible, bool logs,
                                  bool events, bool early, void *needed, size_t n,
                                  void *environment, Log3 log) {
  return fmi3InstantiateModelExchange(name, token, folder, visible, logs, environment, log);
}
int fmi3GetFloat64(Tank *t, unsigned *r, size_t n, double *v) { return get(t, r, n, v); }
int fmi3SetFloat64(Tank *t, unsigned *r, size_t n, double *v) { return set(t, r, n, v); }
int fmi3SetInt32(Tank *t, unsigned *r, size_t n, int *v) { t->fault = *v; return 0; }
int fmi3GetContinuousStateDerivatives(Tank *t, double *d) { return get(t, rates, 3, d); }
int fmi3DoStep(Tank *t, double from, double span, bool keep, bool *event, bool *ends) {
  int status = step(t, from, span);
  *ends = failing(t, ENDS);
  return status;
}
int fmi3CompletedIntegratorStep(Tank *t, bool keep, bool *event, bool *ends) {
  *event = false; *ends = failing(t, ENDS);
  return 0;
}
int fmi3UpdateDiscreteStates(Tank *t, bool *again, bool *ends, bool *nominals, bool *values,
                             bool *timed, double *next) {
  *again = *ends = *nominals = false; *values = true; *timed = events(t); *next = t->v[BUCKET_S];
  return 0;
}
int fmi3GetDirectionalDerivative(Tank *t, unsigned *r, size_t n, unsigned *known, size_t m,
                                 double *seed, size_t seeds, double *out) {
  return slopes(t, r, n, *known, seed, out);
}
