/* A 32-bit x86 program with no C library. It writes one frame of /dev/video60, or exits with the line that failed. */

#include <linux/videodev2.h>

enum { EXIT = 1, WRITE = 4, OPEN = 5, IOCTL = 54, OLD_MMAP = 90 };

static long call(long number, long first, long second, long third)
{
    long result;
    __asm__ volatile("int $0x80" : "=a"(result) : "a"(number), "b"(first), "c"(second), "d"(third) : "memory");
    return result;
}

#define CHECK(condition) ((condition) || call(EXIT, __LINE__, 0, 0))
#define CONTROL(command, argument) CHECK(call(IOCTL, file, command, (long)&argument) == 0)

static struct v4l2_input input;
static struct v4l2_format format = {1, {.pix = {320, 240, V4L2_PIX_FMT_YUYV}}};
static struct v4l2_requestbuffers request = {2, 1, V4L2_MEMORY_MMAP};
static struct v4l2_buffer buffer = {.index = 1, .type = 1, .memory = V4L2_MEMORY_MMAP};

void _start(void)
{
    long file = call(OPEN, (long)"/dev/video60", 2, 0); /* With no O_LARGEFILE. */
    CHECK(file >= 0);
    CONTROL(VIDIOC_ENUMINPUT, input);
    CHECK(input.type == V4L2_INPUT_TYPE_CAMERA);
    CONTROL(VIDIOC_S_FMT, format);
    CHECK(format.fmt.pix.width == 320 && format.fmt.pix.bytesperline == 640);
    CONTROL(VIDIOC_REQBUFS, request);
    CONTROL(VIDIOC_QUERYBUF, buffer);
    long mapping[] = {0, buffer.length, 3, 1, file, buffer.m.offset};
    long frame = call(OLD_MMAP, (long)mapping, 0, 0);
    CONTROL(VIDIOC_QBUF, buffer);
    CONTROL(VIDIOC_STREAMON, format.type);
    CHECK(call(IOCTL, file, VIDIOC_S_FMT, (long)&format) == -16); /* EBUSY */
    CONTROL(VIDIOC_DQBUF, buffer);
    CHECK(buffer.index == 1 && buffer.timestamp.tv_sec > 0 && buffer.timestamp.tv_usec < 1000000);
    call(WRITE, 1, frame, buffer.bytesused);
    call(EXIT, 0, 0, 0);
}
