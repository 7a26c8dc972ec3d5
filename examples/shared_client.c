/* Read frames through the `shared` transport of docs/protocol.md, and print a line for each.
 *
 *   cc shared_client.c -o shared_client $(pkg-config --cflags --libs libsystemd)
 *   ./shared_client [--session] [DEVICE]
 */
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <systemd/sd-bus.h>
#include <unistd.h>

enum { HELLO = 1, FRAME = 2, STATE = 3, END = 4, MOST_BUFFERS = 1024 };

union message {
    uint32_t kind;
    struct { uint32_t kind, version, queue; char format[8]; uint32_t width, height; } hello;
    struct {
        uint32_t kind, buffer;
        uint64_t sequence, timestamp_ns;
        uint32_t size, plane_count;
        struct { uint32_t descriptor, offset, size, stride; } planes[8];
    } frame;
    struct { uint32_t kind; char text[252]; } notice;
};

static void fail(const char *cause) {
    fprintf(stderr, "shared_client: %s\n", cause);
    exit(1);
}

static int start_capture(int on_session_bus, const char *selector) {
    sd_bus *bus;
    sd_bus_error error = SD_BUS_ERROR_NULL;
    sd_bus_message *found, *started;
    const char *device;
    int stream;

    if ((on_session_bus ? sd_bus_open_user(&bus) : sd_bus_open_system(&bus)) < 0)
        fail("cannot reach the bus");
    if (sd_bus_call_method(bus, "org.v4l2d", "/org/v4l2d", "org.v4l2d.Manager1", "FindDevice",
                           &error, &found, "s", selector) < 0)
        fail(error.message);
    sd_bus_message_read(found, "o", &device);
    if (sd_bus_call_method(bus, "org.v4l2d", device, "org.v4l2d.VideoCapture1", "Capture", &error, &started,
                           "a{sv}", 2, "transport", "s", "shared", "frames", "u", 100) < 0)
        fail(error.message);
    sd_bus_message_read(started, "h", &stream);
    stream = dup(stream); /* The descriptor alone holds the stream: the bus is no longer needed. */
    sd_bus_message_unref(found);
    sd_bus_message_unref(started);
    sd_bus_flush_close_unref(bus);
    return stream;
}

/* Returns the descriptor that came with the message, or -1. */
static int receive(int stream, union message *message) {
    union { struct cmsghdr header; char room[CMSG_SPACE(sizeof(int))]; } control;
    struct iovec part = {message, sizeof *message};
    struct msghdr envelope = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
    int descriptor = -1;

    if (recvmsg(stream, &envelope, MSG_CMSG_CLOEXEC) <= 0)
        fail("the daemon went away");
    if (CMSG_FIRSTHDR(&envelope))
        memcpy(&descriptor, CMSG_DATA(&control.header), sizeof descriptor);
    return descriptor;
}

static void *map(int descriptor, int protection, size_t *size) {
    *size = lseek(descriptor, 0, SEEK_END);
    void *memory = mmap(NULL, *size, protection, MAP_SHARED, descriptor, 0);
    if (memory == MAP_FAILED)
        fail("cannot map a buffer");
    close(descriptor);
    return memory;
}

int main(int argc, char **argv) {
    int on_session_bus = argc > 1 && strcmp(argv[1], "--session") == 0;
    int stream = start_capture(on_session_bus, argc > 1 + on_session_bus ? argv[1 + on_session_bus] : "default");
    static struct { uint8_t *memory; size_t size; } buffers[MOST_BUFFERS];
    union message message;
    size_t page_size;

    _Atomic uint64_t *released = map(receive(stream, &message), PROT_READ | PROT_WRITE, &page_size);
    if (message.kind != HELLO || message.hello.version != 1)
        fail("unknown protocol version");
    printf("%.8s %" PRIu32 "x%" PRIu32 "\n", message.hello.format, message.hello.width, message.hello.height);

    while (message.kind != END) {
        int descriptor = receive(stream, &message);
        if (message.kind == STATE || message.kind == END)
            puts(message.notice.text);
        if (message.kind != FRAME)
            continue;
        uint32_t number = message.frame.buffer;
        if (number >= MOST_BUFFERS)
            fail("too many buffers");
        if (descriptor >= 0) {
            if (buffers[number].memory)
                munmap(buffers[number].memory, buffers[number].size);
            buffers[number].memory = map(descriptor, PROT_READ, &buffers[number].size);
        }
        const uint8_t *pixels = buffers[number].memory + message.frame.planes[0].offset;
        printf("frame %" PRIu64 ": %" PRIu32 " bytes, the first is %d\n",
               message.frame.sequence, message.frame.size, pixels[0]);
        atomic_store_explicit(released, message.frame.sequence + 1, memory_order_release);
    }
    return 0;
}
