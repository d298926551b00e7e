#include "quorum/witness.h"

int rank_compare(struct rank left, struct rank right)
{
    if (left.forced != right.forced)
        return left.forced > right.forced ? 1 : -1;
    return (left.epoch > right.epoch) - (left.epoch < right.epoch);
}

void put_rank(struct buffer *buffer, struct rank rank)
{
    put_u64(buffer, rank.forced);
    put_u64(buffer, rank.epoch);
}

struct rank get_rank(struct reader *reader)
{
    struct rank rank;
    rank.forced = get_u64(reader);
    rank.epoch = get_u64(reader);
    return rank;
}

bool ticket_equal(struct ticket left, struct ticket right)
{
    return id_equal(left.witness, right.witness) && left.generation == right.generation;
}

void put_ticket(struct buffer *buffer, struct ticket ticket)
{
    put_id(buffer, ticket.witness);
    put_u64(buffer, ticket.generation);
}

struct ticket get_ticket(struct reader *reader)
{
    struct ticket ticket;
    ticket.witness = get_id(reader);
    ticket.generation = get_u64(reader);
    return ticket;
}

void put_members(struct buffer *buffer, const struct members *members)
{
    put_rank(buffer, members->rank);
    put_id(buffer, members->primary);
    put_id(buffer, members->secondary);
}

struct members get_members(struct reader *reader)
{
    struct members members;
    members.rank = get_rank(reader);
    members.primary = get_id(reader);
    members.secondary = get_id(reader);
    return members;
}

bool witness_execute(struct ticket *ticket, struct members *members,
                     const struct witness_request *request, struct witness_reply *reply)
{
    bool swapped = request->swap && ticket_equal(request->expected, *ticket);
    if (swapped) {
        ticket->generation++;
        *members = request->members;
    }
    *reply = (struct witness_reply){request->serial, *ticket, *members};
    return swapped;
}

void witness_request_encode(struct buffer *buffer, const struct witness_request *request)
{
    put_u64(buffer, request->serial);
    put_id(buffer, request->directory);
    put_u8(buffer, request->swap);
    put_ticket(buffer, request->expected);
    put_members(buffer, &request->members);
}

bool witness_request_decode(struct bytes bytes, struct witness_request *request)
{
    struct reader reader = reader_of(bytes);
    request->serial = get_u64(&reader);
    request->directory = get_id(&reader);
    request->swap = get_u8(&reader) != 0;
    request->expected = get_ticket(&reader);
    request->members = get_members(&reader);
    return reader_done(&reader);
}

void witness_reply_encode(struct buffer *buffer, const struct witness_reply *reply)
{
    put_u64(buffer, reply->serial);
    put_ticket(buffer, reply->ticket);
    put_members(buffer, &reply->members);
}

bool witness_reply_decode(struct bytes bytes, struct witness_reply *reply)
{
    struct reader reader = reader_of(bytes);
    reply->serial = get_u64(&reader);
    reply->ticket = get_ticket(&reader);
    reply->members = get_members(&reader);
    return reader_done(&reader);
}
