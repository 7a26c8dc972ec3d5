/* v4l2d_client FORMAT WIDTH HEIGHT FPS: takes frames through the `shared` transport.
 * Like its peer, it maps buffers and reads no pixels. With no arguments it only finds the camera, and marks that. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <systemd/sd-bus.h>

#include "record.h"

int main(int count, char **words) {
    sd_bus *bus;
    sd_bus_message *found, *started;
    const char *device;
    int stream;
    _Atomic uint64_t *released = NULL;

    if (sd_bus_open_system(&bus) < 0 ||
        sd_bus_call_method(bus, "org.v4l2d", "/org/v4l2d", "org.v4l2d.Manager1", "FindDevice", NULL, &found,
                           "s", "default") < 0 ||
        sd_bus_message_read(found, "o", &device) < 0)
        return 1;
    if (count == 1) {
        record(0);
        pause();
    }
    if (count != 5 ||
        sd_bus_call_method(bus, "org.v4l2d", device, "org.v4l2d.VideoCapture1", "Capture", NULL, &started, "a{sv}", 5,
                           "transport", "s", "shared", "format", "s", words[1], "width", "u", atoi(words[2]),
                           "height", "u", atoi(words[3]), "fps", "u", atoi(words[4])) < 0 ||
        sd_bus_message_read(started, "h", &stream) < 0)
        return 1;

    for (;;) {
        struct { uint32_t kind, buffer; uint64_t sequence, timestamp_ns; char rest[232]; } message;
        union { struct cmsghdr header; char room[CMSG_SPACE(sizeof(int))]; } control;
        struct iovec part = {&message, sizeof message};
        struct msghdr envelope = {
            .msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};

        if (recvmsg(stream, &envelope, 0) <= 0)
            return 1;
        if (CMSG_FIRSTHDR(&envelope)) {
            int descriptor, protection = released ? PROT_READ : PROT_WRITE;
            memcpy(&descriptor, CMSG_DATA(&control.header), sizeof descriptor);
            void *memory = mmap(NULL, lseek(descriptor, 0, SEEK_END), protection, MAP_SHARED, descriptor, 0);
            released = released ? released : memory;
            close(descriptor);
        }
        if (message.kind == 2) {
            record(message.timestamp_ns);
            *released = message.sequence + 1;
        }
    }
}
