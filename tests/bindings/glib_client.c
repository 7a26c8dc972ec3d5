/* Saves a snapshot and three frames of the default camera, through gdbus-codegen's code only. */
#include <gio/gunixfdlist.h>
#include <gio/gunixinputstream.h>

#include "v4l2d.h"

static GError *error;

static void check(void)
{
    if (error)
        g_error("%s", error->message);
}

int main(void)
{
    V4l2dManager1 *manager = v4l2d_manager1_proxy_new_for_bus_sync(G_BUS_TYPE_SESSION, 0, "org.v4l2d", "/org/v4l2d", NULL, &error);
    check();
    const char *path = v4l2d_manager1_get_default_device(manager);
    V4l2dVideoCapture1 *camera = v4l2d_video_capture1_proxy_new_for_bus_sync(G_BUS_TYPE_SESSION, 0, "org.v4l2d", path, NULL, &error);
    check();

    GVariant *picture, *format, *handle;
    v4l2d_video_capture1_call_snapshot_sync(camera, g_variant_new_parsed("{'type': <'png'>}"), &picture, &format, NULL, &error);
    check();
    g_file_set_contents("snapshot.png", g_variant_get_data(picture), g_variant_get_size(picture), &error);
    check();

    GUnixFDList *descriptors;
    char *stream;
    GVariant *options = g_variant_new_parsed("{'format': <'rgb24'>, 'width': <320>, 'height': <240>, 'frames': <3>}");
    v4l2d_video_capture1_call_capture_sync(camera, options, NULL, &handle, &stream, &format, &descriptors, NULL, &error);
    check();
    int pipe = g_unix_fd_list_get(descriptors, g_variant_get_handle(handle), &error);
    check();
    GFileOutputStream *file = g_file_replace(g_file_new_for_path("frames.rgb"), NULL, FALSE, 0, NULL, &error);
    check();
    g_output_stream_splice(G_OUTPUT_STREAM(file), g_unix_input_stream_new(pipe, TRUE), G_OUTPUT_STREAM_SPLICE_CLOSE_TARGET, NULL, &error);
    check();
    return 0;
}
