"""Serves a page that opens a camera, and writes what each browser sees to `<browser>.json` twice a second."""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PAGE = b"""<video id=video autoplay muted></video><script>
const [name, width, height] = location.hash.slice(1).split(",");
const report = facts => fetch("/" + name, {method: "POST", body: JSON.stringify(facts)});
// Chromium gives a start 10 s, which two browsers on a busy machine can use up by themselves.
const open = tries => navigator.mediaDevices.getUserMedia({video: {width: +width, height: +height}})
    .catch(error => tries && /Timeout/.test(error.message) ? open(tries - 1) : Promise.reject(error));
open(3).then(stream => {
    video.srcObject = stream;
    const [track] = stream.getVideoTracks(), seen = new Set();
    setInterval(async () => {
        if (!video.videoWidth) return;
        const canvas = new OffscreenCanvas(video.videoWidth, video.videoHeight), context = canvas.getContext("2d");
        context.drawImage(video, 0, 0);
        const row = part => context.getImageData(0, canvas.height * part, canvas.width, 1).data;
        seen.add(row(0.77).join());
        const devices = await navigator.mediaDevices.enumerateDevices();
        report({
            cameras: devices.filter(each => each.kind == "videoinput").map(each => each.label),
            size: [canvas.width, canvas.height],
            row: [...row(0.5)],
            pictures: seen.size,
            state: track.readyState,
        });
    }, 500);
}, error => report({error: String(error)}));
</script>"""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(PAGE)

    def do_POST(self):
        draft = Path(f"{Path(self.path).name}.{self.client_address[1]}")
        draft.write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
        draft.replace(draft.with_suffix(".json"))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        pass


with ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler) as server:
    print("ready", flush=True)
    server.serve_forever()
