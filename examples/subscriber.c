/* Prints each frame's size and brightest value, with nothing but docs/protocol.md to go by.
 *
 *     cc subscriber.c -o subscriber -lzmq -lmsgpackc -lm      (-lmsgpack-c from msgpack 6 on)
 *     ./subscriber [ENDPOINT [FRAMES]]
 */
#include <math.h>
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

static const char TOPIC[] = "hdr"; /* With its zero byte. */

static void check(int holds, const char *problem) {
    if (holds) return;
    fprintf(stderr, "error: %s\n", problem);
    exit(1);
}

static int is_text(msgpack_object object, const char *text) {
    return object.type == MSGPACK_OBJECT_STR && object.via.str.size == strlen(text) &&
           !memcmp(object.via.str.ptr, text, strlen(text));
}

/* Nil for a key that is not there. */
static msgpack_object field(msgpack_object map, const char *key) {
    for (uint32_t i = 0; i < map.via.map.size; i++)
        if (is_text(map.via.map.ptr[i].key, key)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

/* A little-endian float of 2 or 4 bytes, at any alignment. It is finite and not negative. */
static double value_at(const unsigned char *bytes, size_t size) {
    uint32_t bits = 0;
    for (size_t i = 0; i < size; i++) bits |= (uint32_t)bytes[i] << 8 * i;
    int digits = size == 2 ? 10 : 23, bias = size == 2 ? 15 : 127;
    int exponent = (bits >> digits) & (2 * bias + 1);
    double fraction = ldexp(bits & ((1u << digits) - 1), -digits);
    return exponent ? ldexp(1 + fraction, exponent - bias) : ldexp(fraction, 1 - bias);
}

static void print_frame(msgpack_object frame) {
    check(frame.type == MSGPACK_OBJECT_MAP && field(frame, "v").via.u64 == 1, "not a message of version 1");
    msgpack_object shape = field(frame, "shape"), data = field(frame, "data");
    check(shape.type == MSGPACK_OBJECT_ARRAY && shape.via.array.size == 3, "the shape is not [H, W, 3]");
    size_t height = shape.via.array.ptr[0].via.u64, width = shape.via.array.ptr[1].via.u64;
    size_t size = is_text(field(frame, "dtype"), "<f2") ? 2 : 4;
    check(data.type == MSGPACK_OBJECT_BIN && data.via.bin.size == height * width * 3 * size, "the data does not fit");

    double brightest = 0;
    for (size_t i = 0; i < data.via.bin.size; i += size)
        brightest = fmax(brightest, value_at((const unsigned char *)data.via.bin.ptr + i, size));
    printf("%llu %zux%zu %.9g%s\n", (unsigned long long)field(frame, "seq").via.u64, width, height,
           brightest * field(frame, "scale").via.f64,
           field(frame, "fault").type == MSGPACK_OBJECT_NIL ? "" : " (not to be trusted)");
    fflush(stdout);
}

int main(int argc, char **argv) {
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_SUB);
    int newest_only = 1, timeout_ms = 10000;
    zmq_setsockopt(socket, ZMQ_CONFLATE, &newest_only, sizeof newest_only);
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(socket, ZMQ_SUBSCRIBE, TOPIC, sizeof TOPIC);
    check(!zmq_connect(socket, argc > 1 ? argv[1] : "tcp://127.0.0.1:5570"), "not an endpoint");

    for (long count = 0; argc < 3 || count < atol(argv[2]); count++) {
        zmq_msg_t message;
        msgpack_unpacked body;
        size_t offset = sizeof TOPIC;
        zmq_msg_init(&message);
        msgpack_unpacked_init(&body);
        check(zmq_msg_recv(&message, socket, 0) >= 0, "no frame has come");
        int outcome = msgpack_unpack_next(&body, zmq_msg_data(&message), zmq_msg_size(&message), &offset);
        check(outcome == MSGPACK_UNPACK_SUCCESS, "the message is not msgpack");
        print_frame(body.data);
        msgpack_unpacked_destroy(&body);
        zmq_msg_close(&message);
    }
    zmq_close(socket);
    return zmq_ctx_term(context);
}
