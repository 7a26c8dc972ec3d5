/* Takes 720p YUYV or MJPG at 30 fps from PipeWire's camera. It maps buffers and reads no pixels. */
#include <pipewire/pipewire.h>
#include <spa/param/video/format-utils.h>

#include "record.h"

static struct pw_stream *stream;

static void ask_for_timestamps(void *unused, uint32_t id, const struct spa_pod *format) {
    uint8_t room[256];
    struct spa_pod_builder builder = SPA_POD_BUILDER_INIT(room, sizeof room);

    if (id != SPA_PARAM_Format || !format)
        return;
    const struct spa_pod *header = spa_pod_builder_add_object(
        &builder, SPA_TYPE_OBJECT_ParamMeta, SPA_PARAM_Meta, SPA_PARAM_META_type, SPA_POD_Id(SPA_META_Header),
        SPA_PARAM_META_size, SPA_POD_Int(sizeof(struct spa_meta_header)));
    pw_stream_update_params(stream, &header, 1);
}

static void take_frames(void *unused) {
    struct pw_buffer *taken;

    while ((taken = pw_stream_dequeue_buffer(stream))) {
        struct spa_meta_header *header = spa_buffer_find_meta_data(taken->buffer, SPA_META_Header, sizeof *header);
        record(header ? header->pts : 0);
        pw_stream_queue_buffer(stream, taken);
    }
}

int main(int count, char **words) {
    static const struct pw_stream_events events = {
        PW_VERSION_STREAM_EVENTS, .param_changed = ask_for_timestamps, .process = take_frames};
    uint8_t room[512];
    struct spa_pod_builder builder = SPA_POD_BUILDER_INIT(room, sizeof room);
    struct spa_video_info_raw mode = {.format = SPA_VIDEO_FORMAT_YUY2, .size = {1280, 720}, .framerate = {30, 1}};
    struct spa_video_info_mjpg jpeg = {.size = mode.size, .framerate = mode.framerate};
    const struct spa_pod *format = strcmp(words[count - 1], "MJPG")
                                       ? spa_format_video_raw_build(&builder, SPA_PARAM_EnumFormat, &mode)
                                       : spa_format_video_mjpg_build(&builder, SPA_PARAM_EnumFormat, &jpeg);

    pw_init(NULL, NULL);
    struct pw_main_loop *loop = pw_main_loop_new(NULL);
    struct pw_properties *role =
        pw_properties_new(PW_KEY_MEDIA_TYPE, "Video", PW_KEY_MEDIA_CATEGORY, "Capture", PW_KEY_MEDIA_ROLE, "Camera", NULL);
    stream = pw_stream_new_simple(pw_main_loop_get_loop(loop), "benchmark", role, &events, NULL);
    enum pw_stream_flags flags = PW_STREAM_FLAG_AUTOCONNECT | PW_STREAM_FLAG_MAP_BUFFERS | PW_STREAM_FLAG_RT_PROCESS;
    if (!stream || pw_stream_connect(stream, PW_DIRECTION_INPUT, PW_ID_ANY, flags, &format, 1) < 0)
        return 1;
    return pw_main_loop_run(loop);
}
