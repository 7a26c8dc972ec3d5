/* What both C clients do with a frame: note its times, and print them all at SIGTERM. */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

static struct { uint64_t arrived_ns, taken_ns; } frames[1 << 16];
static volatile size_t frame_count;

static void report(int signal_number) {
    (void)signal_number;
    for (size_t i = 0; i < frame_count; i++)
        dprintf(1, "%" PRIu64 " %" PRIu64 "\n", frames[i].arrived_ns, frames[i].taken_ns);
    _exit(0);
}

static void record(uint64_t taken_ns) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    if (frame_count == 0) {
        signal(SIGTERM, report);
        dprintf(1, "<\n"); /* As v4l2-ctl marks a frame. */
    }
    if (frame_count < sizeof frames / sizeof *frames) {
        frames[frame_count].arrived_ns = now.tv_sec * 1000000000ull + now.tv_nsec;
        frames[frame_count].taken_ns = taken_ns;
        frame_count++;
    }
}
