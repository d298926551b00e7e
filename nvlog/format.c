#include "nvlog/format.h"

#include <sodium.h>

#include "base/hash.h"

#define DAMAGED_MAGIC_MIN 6 /* bytes; too many for chance */

const struct superblock_format nvlog_format = {{'R', 'F', 'S', 'N', 'V', 'L', 'O', 'G'}, 1};

static const uint8_t batch_magic[8] = {'R', 'F', 'S', 'B', 'A', 'T', 'C', 'H'};

enum {
    AT_LIFE = 8,
    AT_FIRST_OSN = 16,
    AT_DURABLE_OSN = 24,
    AT_COUNT = 32,
    AT_BODY_SIZE = 36,
    AT_BODY_CHECKSUM = 40,
    AT_SEAL = 48,
};

void label_encode(const struct label *label, struct buffer *buffer)
{
    put_id(buffer, label->owner);
    put_u64(buffer, label->ring_size);
    put_u32(buffer, label->incarnation_count);
    for (uint32_t i = 0; i < label->incarnation_count; i++) {
        put_u64(buffer, label->incarnations[i].number);
        put_u64(buffer, label->incarnations[i].first_osn);
    }
}

bool label_decode(struct bytes bytes, struct label *label)
{
    struct reader reader = reader_of(bytes);
    label->owner = get_id(&reader);
    label->ring_size = get_u64(&reader);
    label->incarnation_count = get_u32(&reader);
    if (label->incarnation_count == 0 || label->incarnation_count > INCARNATIONS_MAX)
        return false;
    for (uint32_t i = 0; i < label->incarnation_count; i++) {
        label->incarnations[i].number = get_u64(&reader);
        label->incarnations[i].first_osn = get_u64(&reader);
    }
    return reader_done(&reader) && label->ring_size >= NVLOG_SIZE_MIN &&
           label->ring_size <= NVLOG_SIZE_MAX && label->ring_size % DISK_ALIGNMENT == 0;
}

bool label_start_incarnation(struct label *label, uint64_t first_osn, uint64_t released)
{
    uint64_t number = label_incarnation(label)->number + 1;
    uint32_t from = 0, to = label->incarnation_count;
    while (to > 0 && label->incarnations[to - 1].first_osn >= first_osn)
        to--;
    while (from < to &&
           (from + 1 < to ? label->incarnations[from + 1].first_osn : first_osn) - 1 <= released)
        from++;
    if (to - from == INCARNATIONS_MAX)
        return false;
    memmove(label->incarnations, label->incarnations + from,
            (to - from) * sizeof(struct incarnation));
    label->incarnation_count = to - from;
    label->incarnations[label->incarnation_count++] = (struct incarnation){number, first_osn};
    return true;
}

uint64_t label_incarnation_end(const struct label *label, uint64_t number)
{
    uint64_t end = UINT64_MAX;
    for (uint32_t i = label->incarnation_count; i-- > 0; end = label->incarnations[i].first_osn - 1)
        if (label->incarnations[i].number == number)
            return end;
    return 0;
}

uint64_t payload_max(const struct label *label)
{
    return MIN(NVLOG_PAYLOAD_MAX, label->ring_size / 4);
}

uint64_t batch_span_max(const struct label *label)
{
    return batch_span(RECORD_HEADER_SIZE + payload_max(label));
}

/* Keyed with the owner's identity, which clients never see, and bound to the place in the ring: no
 * file content can pass for a header, not even a copy of this log. */
static uint64_t header_seal(const struct label *label, uint64_t offset, const uint8_t *header)
{
    uint8_t input[AT_SEAL + 8], seal[crypto_shorthash_siphash24_BYTES];
    memcpy(input, header, AT_SEAL);
    store_be64(input + AT_SEAL, offset);
    crypto_shorthash_siphash24(seal, input, sizeof(input), label->owner.bytes);
    return load_be64(seal);
}

static uint64_t body_checksum(const struct batch_header *header, const uint8_t *batch)
{
    return hash_seeded(batch + BATCH_HEADER_SIZE, header->body_size, header->first_osn);
}

void batch_seal(const struct label *label, uint64_t offset, struct batch_header *header,
                uint8_t *batch)
{
    size_t used = BATCH_HEADER_SIZE + header->body_size;
    memset(batch + used, 0, batch_span(header->body_size) - used);
    header->body_checksum = body_checksum(header, batch);
    memcpy(batch, batch_magic, sizeof(batch_magic));
    store_be64(batch + AT_LIFE, header->incarnation);
    store_be64(batch + AT_FIRST_OSN, header->first_osn);
    store_be64(batch + AT_DURABLE_OSN, header->durable_osn);
    store_be32(batch + AT_COUNT, header->count);
    store_be32(batch + AT_BODY_SIZE, header->body_size);
    store_be64(batch + AT_BODY_CHECKSUM, header->body_checksum);
    store_be64(batch + AT_SEAL, header_seal(label, offset, batch));
}

bool batch_header_decode(const struct label *label, uint64_t offset, const uint8_t *block,
                         struct batch_header *header)
{
    if (memcmp(block, batch_magic, sizeof(batch_magic)) != 0 ||
        load_be64(block + AT_SEAL) != header_seal(label, offset, block))
        return false;
    *header = (struct batch_header){
        .incarnation = load_be64(block + AT_LIFE),
        .first_osn = load_be64(block + AT_FIRST_OSN),
        .durable_osn = load_be64(block + AT_DURABLE_OSN),
        .count = load_be32(block + AT_COUNT),
        .body_size = load_be32(block + AT_BODY_SIZE),
        .body_checksum = load_be64(block + AT_BODY_CHECKSUM),
    };
    return header->count > 0 &&
           batch_span(header->body_size) <= MIN(batch_span_max(label), label->ring_size - offset);
}

bool batch_header_is_damaged(const uint8_t *block)
{
    size_t intact = 0;
    for (size_t i = 0; i < sizeof(batch_magic); i++)
        intact += block[i] == batch_magic[i];
    return intact >= DAMAGED_MAGIC_MIN;
}

bool batch_is_whole(const struct batch_header *header, const uint8_t *batch)
{
    return header->body_checksum == body_checksum(header, batch);
}

void record_encode(uint8_t *at, const struct nvlog_record *record)
{
    store_be64(at, record->epoch);
    store_be64(at + 8, record->commit);
    store_be32(at + 16, record->payload.size);
    if (record->payload.size > 0)
        memcpy(at + RECORD_HEADER_SIZE, record->payload.data, record->payload.size);
}

void record_decode(struct reader *reader, struct nvlog_record *record)
{
    record->epoch = get_u64(reader);
    record->commit = get_u64(reader);
    record->payload = get_bytes(reader);
}
