/* The camera's own stop and start: goes from 320x240 to 640x480, and prints the gap between two frames in ms. */
#include <fcntl.h>
#include <linux/videodev2.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define BUFFERS 4

static int camera, type = V4L2_BUF_TYPE_VIDEO_CAPTURE;
static struct { void *memory; size_t length; } maps[BUFFERS];

static void call(unsigned long request, void *argument) {
    if (ioctl(camera, request, argument) < 0) {
        perror("ioctl");
        exit(1);
    }
}

static void start(unsigned width, unsigned height) {
    struct v4l2_format format = {.type = type, .fmt.pix = {width, height, V4L2_PIX_FMT_YUYV}};
    call(VIDIOC_S_FMT, &format);
    call(VIDIOC_S_PARM, &(struct v4l2_streamparm){.type = type, .parm.capture.timeperframe = {1, 15}});
    call(VIDIOC_REQBUFS, &(struct v4l2_requestbuffers){BUFFERS, type, V4L2_MEMORY_MMAP});
    for (unsigned i = 0; i < BUFFERS; i++) {
        struct v4l2_buffer buffer = {.index = i, .type = type, .memory = V4L2_MEMORY_MMAP};
        call(VIDIOC_QUERYBUF, &buffer);
        maps[i].length = buffer.length;
        maps[i].memory = mmap(NULL, buffer.length, PROT_READ, MAP_SHARED, camera, buffer.m.offset);
        call(VIDIOC_QBUF, &buffer);
    }
    call(VIDIOC_STREAMON, &type);
}

static void stop(void) {
    call(VIDIOC_STREAMOFF, &type);
    for (unsigned i = 0; i < BUFFERS; i++)
        munmap(maps[i].memory, maps[i].length);
    call(VIDIOC_REQBUFS, &(struct v4l2_requestbuffers){0, type, V4L2_MEMORY_MMAP});
}

static double next_frame_ms(void) {
    struct v4l2_buffer buffer = {.type = type, .memory = V4L2_MEMORY_MMAP};
    struct timespec now;
    do {
        call(VIDIOC_DQBUF, &buffer);
        clock_gettime(CLOCK_MONOTONIC, &now);
    } while (buffer.flags & V4L2_BUF_FLAG_ERROR && (call(VIDIOC_QBUF, &buffer), 1));
    call(VIDIOC_QBUF, &buffer);
    return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

int main(int count, char **words) {
    double last = 0;
    camera = open(count > 1 ? words[1] : "", O_RDWR);
    start(320, 240);
    for (int i = 0; i < 15; i++)
        last = next_frame_ms();
    usleep(1000000 / 15 / 2); /* A newcomer comes, on average, in the middle of a frame period. */
    stop();
    start(640, 480);
    printf("%f\n", next_frame_ms() - last);
    return 0;
}
