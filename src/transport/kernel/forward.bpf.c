// Copies the RTP packets of known flows to their listeners, at tc ingress. Every other packet goes on untouched.
//
// It decides nothing. User space enters a flow once it has forwarded one of its packets, and reads back a log of the
// headers that have passed. `maps.rs` has the same structures.
//
// It keeps clear of arithmetic on pointers where it can, most of which the verifier allows only with CAP_PERFMON.
//
// It writes its stack only in whole words of 64 bits, and has no helper write there. Without CAP_PERFMON, some verifiers
// refuse a narrower write over an earlier value, and others refuse to read what only a helper has written. All that is
// narrower lives in `scratch`.
//
// It includes no header of Linux's, so that clang alone builds it. The numbers below are those of <linux/bpf.h>.

#include <stdbool.h>
#include <stdint.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define MAP(name, kind, key_type, value_type, entries, flags) \
    struct {                                                  \
        int (*type)[kind];                                    \
        int (*key_size)[sizeof(key_type)];                    \
        int (*value_size)[sizeof(value_type)];                \
        int (*max_entries)[entries];                          \
        int (*map_flags)[flags];                              \
    } name SECTION(".maps")

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BIG_ENDIAN_16(value) __builtin_bswap16(value)
#else
#define BIG_ENDIAN_16(value) (value)
#endif

enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, NO_PREALLOC = 1, INVALIDATE_HASH = 2 };
// Of tc's verdicts, tcx knows no other that ends a packet. It takes an unknown one for GO_ON.
enum { GO_ON = -1, DROP = 2 };
enum { IPV4 = 0x0800, IPV6 = 0x86DD, UDP = 17, PACKET_HOST = 0 };

// The start of `struct __sk_buff`.
struct __sk_buff {
    uint32_t len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto, priority;
    uint32_t ingress_ifindex, ifindex, unused[33], gso_size;
};

static void *(*const map_lookup_elem)(void *map, const void *key) = (void *)1;
static uint64_t (*const ktime_get_ns)(void) = (void *)5;
static long (*const skb_store_bytes)(void *skb, uint32_t at, const void *from, uint32_t size, uint64_t flags) = (void *)9;
static long (*const clone_redirect)(void *skb, uint32_t ifindex, uint64_t flags) = (void *)13;
static long (*const redirect)(uint32_t ifindex, uint64_t flags) = (void *)23;
static long (*const skb_load_bytes)(const void *skb, uint32_t at, void *to, uint32_t size) = (void *)26;
static int64_t (*const csum_diff)(void *from, uint32_t from_size, void *to, uint32_t to_size, uint32_t seed) = (void *)28;
static long (*const loop)(uint32_t count, void *callback, void *context, uint64_t flags) = (void *)181;

enum { MAX_FLOWS = 65536, MAX_WORKERS = 1024, CHUNK = 16, LOG = 32, MAX_RTP = 512 };
enum { ETHERNET = 14, UDP_HEADER = 8, RTP_HEADER = 12 };
#define SECOND 1000000000ull

// Addresses, ports and the SSRC are as on the wire. An IPv4 address takes the first 4 octets.
struct flow_key {
    uint16_t from[8], to[8];
    uint16_t from_port, to_port;
    uint16_t ssrc[2];
    uint16_t payload_type, is_ipv6;
};

struct record {
    uint64_t at;
    // The first 8 octets of the RTP header.
    uint16_t header[4];
};

struct listener {
    uint32_t ifindex, priority;
    uint16_t address_sum;
    uint8_t payload_type, side;
    // Ethernet, IP and UDP, with no lengths. The checksum of IPv4 holds the sum of its other fields.
    uint16_t headers[32] __attribute__((aligned(8)));
};

struct flow {
    // It comes first and is written last, so a reader that sees it sees the records that it counts.
    uint32_t packets;
    // Copies that could not be sent, to participants and to the controller.
    uint32_t failures[2];
    uint32_t id, ifindex, listeners, worker;
    // What one packet takes of its sender's allowance, and the time up to which that is spent.
    uint32_t interval;
    uint64_t spent;
    // Having it here spares a flow with one listener a second look-up, which would miss the cache.
    struct listener first;
    struct record log[LOG];
};

struct chunk_key {
    uint32_t flow, number;
};

struct chunk {
    struct listener listeners[CHUNK];
};

// Nothing here is relied on after a copy has been sent, which may run the program again on the same processor.
struct scratch {
    uint64_t payload[MAX_RTP / 8 + 1];
    // The headers of the packet that has come, and later those of each copy.
    uint16_t frame[40];
    struct flow_key flow_key __attribute__((aligned(8)));
    struct chunk_key chunk_key;
    uint32_t worker;
    uint16_t extension_words;
};

MAP(flows, HASH, struct flow_key, struct flow, MAX_FLOWS, NO_PREALLOC);
MAP(chunks, HASH, struct chunk_key, struct chunk, 2 * MAX_FLOWS, NO_PREALLOC);
// Until when each worker's flows hold, unless it says more.
MAP(leases, ARRAY, uint32_t, uint64_t, MAX_WORKERS, 0);
MAP(scratch, PERCPU_ARRAY, uint32_t, struct scratch, 1, 0);

// Where things are in a frame, in units of 16 bits.
#define IP_AT (ETHERNET / 2)
#define ADDRESS_SIZE (is_ipv6 ? 8 : 2)
#define UDP_AT (IP_AT + (is_ipv6 ? 20 : 10))
#define SOURCE_AT (UDP_AT - 2 * ADDRESS_SIZE)
#define RTP_AT (UDP_AT + UDP_HEADER / 2)

INLINE uint16_t fold(uint32_t sum) {
    sum = (sum & 0xFFFF) + (sum >> 16);
    return (uint16_t)(sum + (sum >> 16));
}

// Of up to 16 units.
INLINE uint32_t sum_of(const uint16_t *units, const int count) {
#define UNIT(n) ((n) < count ? units[n] : 0u)
#define FOUR(n) (UNIT(n) + UNIT(n + 1) + UNIT(n + 2) + UNIT(n + 3))
    return FOUR(0) + FOUR(4) + FOUR(8) + FOUR(12);
}

// Whether the IP header is a sound one, with no options, of a whole UDP datagram of this length.
INLINE bool is_plain_udp(const uint16_t *frame, uint32_t udp_length, const bool is_ipv6) {
    const uint16_t *ip = frame + IP_AT;
    const uint8_t *octets = (const uint8_t *)ip;
    if (is_ipv6)
        return octets[0] >> 4 == 6 && octets[6] == UDP && BIG_ENDIAN_16(ip[2]) == udp_length;
    bool is_fragment = BIG_ENDIAN_16(ip[3]) & 0x3FFF;
    return octets[0] == 0x45 && octets[9] == UDP && !is_fragment && BIG_ENDIAN_16(ip[1]) == 20 + udp_length &&
           fold(sum_of(ip, 10)) == 0xFFFF;
}

// Whether it is RTP of version 2 with a payload. Without one it is a keep-alive, which padding can hide.
INLINE bool is_speech(const struct __sk_buff *skb, struct scratch *room, uint32_t at, uint16_t start, uint32_t length) {
    uint8_t first = BIG_ENDIAN_16(start) >> 8, second = BIG_ENDIAN_16(start);
    uint32_t header = RTP_HEADER + 4 * (first & 0x0F);
    if (first & 0x10) {
        if (skb_load_bytes(skb, at + header + 2, &room->extension_words, sizeof room->extension_words))
            return false;
        header += 4 + 4 * BIG_ENDIAN_16(room->extension_words);
    }
    bool is_rtcp = second >= 192 && second <= 223;
    return (first & 0xE0) == 0x80 && !is_rtcp && header < length;
}

// The same arithmetic as `rate.rs`.
INLINE bool spend(struct flow *flow, uint64_t now) {
    uint64_t spent = (flow->spent > now ? flow->spent : now) + flow->interval;
    if (spent > now + SECOND)
        return false;
    flow->spent = spent;
    return true;
}

INLINE void write_log(struct flow *flow, const uint16_t *rtp, uint64_t now) {
    uint32_t packets = flow->packets;
    flow->log[packets % LOG] = (struct record){now, {rtp[0], rtp[1], rtp[2], rtp[3]}};
    __asm__ volatile("" ::: "memory");
    flow->packets = packets + 1;
}

// A packet on its way to its listeners.
struct packet {
    struct __sk_buff *skb;
    struct flow *flow;
    struct scratch *room;
    uint64_t flow_id, listeners;
    int64_t verdict;
    uint64_t udp_length, rtp_start;
    // Of the UDP checksum: the pseudo-header without its addresses, and the RTP after its first two octets.
    uint64_t pseudo_sum, rtp_sum;
    // It is from this machine, and the interface that sends it is to complete its checksum.
    uint64_t is_partial;
};

INLINE long address_to(const struct listener *listener, const struct packet *packet, const bool is_ipv6) {
    uint16_t *frame = __builtin_assume_aligned(packet->room->frame, 8);
    uint16_t *ip = frame + IP_AT, *udp = frame + UDP_AT;
    __builtin_memcpy(frame, listener->headers, is_ipv6 ? 64 : 48);
    if (is_ipv6) {
        ip[2] = packet->udp_length;
    } else {
        ip[1] = BIG_ENDIAN_16(BIG_ENDIAN_16(packet->udp_length) + 20);
        ip[5] = ~fold(ip[5] + ip[1]);
    }
    frame[RTP_AT] = (packet->rtp_start & BIG_ENDIAN_16(0xFF80)) | BIG_ENDIAN_16(listener->payload_type);
    udp[2] = packet->udp_length;
    uint32_t pseudo_sum = packet->pseudo_sum + listener->address_sum;
    uint16_t whole = ~fold(pseudo_sum + sum_of(udp, 3) + frame[RTP_AT] + packet->rtp_sum);
    udp[3] = packet->is_partial ? fold(pseudo_sum) : whole ?: 0xFFFF;
    packet->skb->priority = listener->priority;
    return skb_store_bytes(packet->skb, 0, frame, 2 * RTP_AT + 2, INVALIDATE_HASH);
}

INLINE long send_copy(uint32_t index, struct packet *packet, const bool is_ipv6) {
    const struct listener *listener = &packet->flow->first;
    if (index > 0) {
        packet->room->chunk_key = (struct chunk_key){packet->flow_id, (index - 1) / CHUNK};
        struct chunk *chunk = map_lookup_elem(&chunks, &packet->room->chunk_key);
        if (!chunk)
            return 1;
        // This keeps the compiler from moving the arithmetic above the check, which the verifier refuses.
        __asm__ volatile("" : "+r"(chunk));
        listener = &chunk->listeners[(index - 1) % CHUNK];
    }
    bool has_failed = address_to(listener, packet, is_ipv6);
    // The last listener gets the packet itself, which saves a copy.
    if (!has_failed && index + 1 == packet->listeners)
        packet->verdict = redirect(listener->ifindex, 0);
    else if (has_failed || clone_redirect(packet->skb, listener->ifindex, 0))
        packet->flow->failures[listener->side & 1]++;
    return 0;
}

static long send_ipv4_copy(uint32_t index, struct packet *packet) {
    return send_copy(index, packet, false);
}

static long send_ipv6_copy(uint32_t index, struct packet *packet) {
    return send_copy(index, packet, true);
}

INLINE int forward_as(struct __sk_buff *skb, const bool is_ipv6) {
    uint64_t zero = 0;
    struct scratch *room = map_lookup_elem(&scratch, &zero);
    if (!room)
        return GO_ON;
    uint16_t *frame = room->frame;
    const uint16_t *udp = frame + UDP_AT, *rtp = frame + RTP_AT;
    if (skb_load_bytes(skb, 0, frame, 2 * RTP_AT + RTP_HEADER))
        return GO_ON;
    uint32_t udp_length = BIG_ENDIAN_16(udp[2]), frame_length = 2 * UDP_AT + udp_length;
    if (skb->len != frame_length || !is_plain_udp(frame, udp_length, is_ipv6))
        return GO_ON;

    struct flow_key *key = &room->flow_key;
    *key = (struct flow_key){.from_port = udp[0], .to_port = udp[1], .ssrc = {rtp[4], rtp[5]}, .is_ipv6 = is_ipv6};
    key->payload_type = BIG_ENDIAN_16(rtp[0]) & 0x7F;
    __builtin_memcpy(key->from, frame + SOURCE_AT, 2 * ADDRESS_SIZE);
    __builtin_memcpy(key->to, frame + SOURCE_AT + ADDRESS_SIZE, 2 * ADDRESS_SIZE);
    struct flow *flow = map_lookup_elem(&flows, key);
    if (!flow || flow->ifindex != skb->ifindex)
        return GO_ON;
    // User space may take the flow away at any time, and its memory may then be another's.
    struct packet packet = {.skb = skb, .flow = flow, .room = room, .flow_id = flow->id, .listeners = flow->listeners};
    room->worker = flow->worker;

    uint64_t now = ktime_get_ns(), *lease = map_lookup_elem(&leases, &room->worker);
    // The bounds are those of one value, which the compiler is kept from working out anew.
    uint64_t last = udp_length - UDP_HEADER - 1;
    __asm__ volatile("" : "+r"(last));
    if (!lease || now >= *lease || last >= MAX_RTP)
        return GO_ON;
    uint64_t *payload = room->payload;
    __builtin_memset(payload, 0, sizeof room->payload);
    if (skb_load_bytes(skb, 2 * RTP_AT, payload, last + 1) || !is_speech(skb, room, 2 * RTP_AT, rtp[0], last + 1))
        return GO_ON;

    uint16_t rtp_sum = fold(csum_diff(0, 0, payload, last / 4 * 4 + 4, 0));
    packet.udp_length = udp[2];
    packet.rtp_start = rtp[0];
    packet.pseudo_sum = BIG_ENDIAN_16(UDP) + udp[2];
    packet.rtp_sum = rtp_sum + (uint16_t)~rtp[0];
    uint32_t pseudo_sum = packet.pseudo_sum + sum_of(frame + SOURCE_AT, 2 * ADDRESS_SIZE);
    bool is_whole = fold(pseudo_sum + sum_of(udp, 4) + rtp_sum) == 0xFFFF;
    packet.is_partial = udp[3] == fold(pseudo_sum);
    bool is_sound = udp[3] == 0 ? !is_ipv6 : is_whole != packet.is_partial;
    if (!is_sound || !spend(flow, now))
        return GO_ON;

    write_log(flow, rtp, now);
    packet.verdict = DROP;
    loop(packet.listeners, is_ipv6 ? send_ipv6_copy : send_ipv4_copy, &packet, 0);
    return packet.verdict;
}

SECTION("classifier")
int forward(struct __sk_buff *skb) {
    // A tagged frame comes by again without its tag, on the VLAN's own interface.
    if (skb->pkt_type != PACKET_HOST || skb->vlan_present)
        return GO_ON;
    // Datagrams that GRO or UDP_SEGMENT has joined share one header. Linux parts them again for the socket.
    if (skb->gso_size)
        return GO_ON;
    if (skb->protocol == BIG_ENDIAN_16(IPV4))
        return forward_as(skb, false);
    return skb->protocol == BIG_ENDIAN_16(IPV6) ? forward_as(skb, true) : GO_ON;
}

// None of the helpers above is reserved for programs under the GPL.
char LICENSE[] SECTION("license") = "Apache-2.0";
