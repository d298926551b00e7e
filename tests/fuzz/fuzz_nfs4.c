/* The COMPOUNDs of two NFS 4 clients, and their stored state. Sessions and stateids are random, so
 * the target makes the first, and puts the second in place of a marker. */
#include "fs/nfs/v4/rows.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/nfs_rig.h"

#define SLOTS 4
#define STATEIDS_KEPT 4
#define RESULTS_AT (REPLY_HEAD_SIZE + 20) /* of the first operation, with no tag */
#define WORD(text) ((uint32_t)(text)[0] << 24 | (text)[1] << 16 | (text)[2] << 8 | (text)[3])
#define WORDS(...) \
    (const uint32_t[]){__VA_ARGS__}, sizeof((uint32_t[]){__VA_ARGS__}) / sizeof(uint32_t)

/* The body of a call starts with a byte whose bits choose the client, the slot, the minor version
 * and whether the reply is to be cached. */
enum nfs4_action {
    DO_CALL,       /* then the number of operations after the SEQUENCE, and those */
    DO_CALL_AHEAD, /* the next step does not wait for its reply */
    DO_BARE_CALL,  /* the same with no SEQUENCE */
    DO_CALL_AGAIN,
    DO_MOUNT, /* a client, and its boot */
    DO_RECONNECT,
    DO_TAKE_OVER,
    DO_BREAK,
    DO_NOTE, /* a key as bytes, without the prefix, and then a value */
    ACTIONS,
};

static struct client {
    uint64_t id;
    struct id session;
    uint32_t sequences[SLOTS];
} clients[2];
static uint64_t stateids[STATEIDS_KEPT]; /* their numbers, the latest first */
static struct buffer call;

static void put_words(struct buffer *buffer, const uint32_t *words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        put_u32(buffer, words[i]);
}

static void begin_call(uint32_t minor, uint32_t count)
{
    call.size = 0;
    put_words(&call, WORDS(1, CALL, RPC_MSG_VERSION, NFS_PROGRAM_NUMBER, 4, NFS4_COMPOUND, AUTH_SYS,
                           20, 0, 0, 0, 0, 0, AUTH_NONE, 0, 0, minor, count));
}

static void put_sequence(struct client *client, uint32_t slot, bool cache)
{
    put_u32(&call, OP_SEQUENCE);
    put_id(&call, client->session);
    client->sequences[slot]++;
    put_words(&call, WORDS(client->sequences[slot], slot, SLOTS - 1, cache));
}

/* A stateid is known by the id of its directory. A handle and an fsid go on with zeros. */
static struct reader await_reply(void)
{
    struct bytes reply = nfs_rig_settle();
    for (size_t at = 0; at + 12 <= reply.size; at += 4) {
        uint64_t number = load_be64(reply.data + at + 4);
        if (load_be32(reply.data + at) != NFS_RIG_DIRECTORY << 24 || number == 0 ||
            number == stateids[0])
            continue;
        memmove(stateids + 1, stateids, sizeof(stateids) - sizeof(stateids[0]));
        stateids[0] = number;
    }
    struct reader reader = reader_of(reply);
    get_span(&reader, RESULTS_AT);
    return reader;
}

static struct reader exchange(void)
{
    nfs_rig_send_record(false, buffer_bytes(&call));
    return await_reply();
}

static void mount(uint32_t number, uint32_t boot)
{
    struct client *client = &clients[number];
    begin_call(2, 1);
    put_words(&call, WORDS(OP_EXCHANGE_ID, 0, boot, 4, number, 0, 0, 0));
    struct reader reply = exchange();
    *client = (struct client){.id = get_u64(&reply)};
    uint32_t size = number == 0 ? RECORD_MAX : 600; /* the second has little room for results */
    begin_call(2, 1);
    put_words(&call,
              WORDS(OP_CREATE_SESSION, client->id >> 32, (uint32_t)client->id, get_u32(&reply), 0,
                    0, RECORD_MAX, size, 300, 16, SLOTS, 0, 0, size, size, 0, 2, 1, 0, 0, 0));
    reply = exchange();
    client->session = get_id(&reply);
    begin_call(2, 2);
    put_sequence(client, 0, false);
    put_words(&call, WORDS(OP_RECLAIM_COMPLETE, false));
    exchange();
}

static void fill_markers(size_t from, const struct client *client)
{
    for (uint8_t *at = call.data + from, *end = call.data + call.size; at + 8 <= end; at += 4) {
        if (load_be32(at) == WORD("CLID")) {
            store_be64(at, client->id);
        } else if (load_be32(at) == WORD("STID") && at + 12 <= end) {
            store_be32(at, NFS_RIG_DIRECTORY << 24);
            store_be64(at + 4, stateids[at[11] % STATEIDS_KEPT]);
        } else if (load_be32(at) == WORD("SESS") && at + sizeof(struct id) <= end) {
            memcpy(at, client->session.bytes, sizeof(struct id));
        }
    }
}

static void send_call(enum nfs4_action action, struct reader *body)
{
    uint8_t choice = get_u8(body), count = get_u8(body);
    struct client *client = &clients[choice & 1];
    begin_call(choice & 8 ? 1 : 2, count + (action != DO_BARE_CALL));
    if (action != DO_BARE_CALL)
        put_sequence(client, (choice >> 1) % SLOTS, choice & 16);
    size_t from = call.size;
    struct bytes operations = get_rest(body);
    put_raw(&call, operations.data, operations.size);
    fill_markers(from, client);
    nfs_rig_send_record(choice & 32, buffer_bytes(&call));
}

static void store_note(struct reader *body)
{
    struct buffer notes = {0};
    struct bytes key = get_bytes(body);
    put_u32(&notes, 1 + key.size);
    put_u8(&notes, NFS4_NOTE_PREFIX);
    put_raw(&notes, key.data, key.size);
    put_bytes(&notes, get_rest(body));
    nfs_rig_store_notes(buffer_bytes(&notes));
    buffer_free(&notes);
}

static void step(uint8_t action, struct reader *body)
{
    action %= ACTIONS;
    if (action <= DO_BARE_CALL) {
        send_call(action, body);
    } else if (action == DO_CALL_AGAIN) {
        nfs_rig_send_record(false, buffer_bytes(&call));
    } else if (action == DO_MOUNT) {
        uint8_t number = get_u8(body);
        mount(number & 1, get_u8(body));
    } else if (action == DO_RECONNECT) {
        nfs_rig_disconnect();
    } else if (action == DO_TAKE_OVER) {
        nfs_rig_take_over();
    } else if (action == DO_BREAK) {
        nfs_rig_break_locks();
    } else {
        store_note(body);
    }
    if (action != DO_CALL_AHEAD)
        await_reply();
}

void fuzz_prepare(void)
{
    nfs_rig_prepare();
}

void fuzz_run(struct bytes input)
{
    memset(stateids, 0, sizeof(stateids));
    nfs_rig_begin();
    mount(0, 0);
    mount(1, 0);
    ASSERT(id_is_set(clients[0].session) && id_is_set(clients[1].session));
    script_run(input, step);
    nfs_rig_end();
}

/* Seeds */

#define NAME(text) sizeof(text) - 1, WORD(text)
#define ROOT OP_PUTROOTFH, OP_LOOKUP, NAME("vms")
#define AT_FILE ROOT, OP_LOOKUP, NAME("file")
#define STATEID(age) 0, WORD("STID"), 0, age
#define ANONYMOUS 0, 0, 0, 0
#define OWNER 0, 0, NAME("mine")
#define ALL_ATTRIBUTES 3, UINT32_MAX, ~(1U << 16 | 1U << 22), UINT32_MAX
#define MODE 2, 0, 1U << (FATTR4_MODE - 32), 4, 0644
#define OPEN_FILE(deny) ROOT, OP_OPEN, 0, SHARE_BOTH, deny, OWNER, false, CLAIM_NULL, NAME("file")
#define LOCK_FILE AT_FILE, OP_LOCK, WRITE_LT, false, 0, 1, 0, 9, true, 0, STATEID(0), 0, OWNER
#define ADD(action, choice, count, ...) add_call(action, choice, count, WORDS(__VA_ARGS__))
#define CALL_ON(count, ...) ADD(DO_CALL, 0, count, __VA_ARGS__)
#define SEED(count, ...) (CALL_ON(count, __VA_ARGS__), seed_add(&script))

static struct buffer script;

static void add_call(enum nfs4_action action, uint8_t choice, uint8_t count, const uint32_t *words,
                     size_t word_count)
{
    struct buffer body = {0};
    put_u8(&body, choice);
    put_u8(&body, count);
    put_words(&body, words, word_count);
    script_take(&script, action, &body);
}

static void seed_names(void)
{
    SEED(5, OP_PUTPUBFH, OP_GETFH, OP_GETATTR, ALL_ATTRIBUTES, OP_ACCESS, 0x1ff, OP_READDIR, 0, 0,
         0, 0, 0, 900, ALL_ATTRIBUTES);
    SEED(6, ROOT, OP_READDIR, 0, 0, 0, 0, 0, 900, ALL_ATTRIBUTES, OP_SAVEFH, OP_LOOKUPP,
         OP_RESTOREFH);
    SEED(2, OP_PUTFH, HANDLE_SIZE, 0x52460001, NFS_RIG_DIRECTORY << 24, 0, 0, 0, 0, FS_ROOT,
         OP_SECINFO, NAME("file"));
    SEED(6, AT_FILE, OP_NVERIFY, MODE, OP_GETATTR, ALL_ATTRIBUTES, OP_SECINFO_NO_NAME, 0);
    SEED(4, AT_FILE, OP_SETATTR, ANONYMOUS, 2, 1U << FATTR4_SIZE,
         1U << (FATTR4_OWNER - 32) | 1U << 22, 32, 0, 5, NAME("1000"), true, 0, 3, 4);
    SEED(4, ROOT, OP_CREATE, NF4LNK, NAME("file"), NAME("link"), 0, 0, OP_READLINK);
    SEED(3, ROOT, OP_CREATE, NF4CHR, 1, 3, NAME("null"), MODE);
    SEED(10, AT_FILE, OP_SAVEFH, ROOT, OP_LINK, NAME("link"), OP_SAVEFH, OP_RENAME, NAME("link"),
         NAME("next"), OP_REMOVE, NAME("next"));
    SEED(7, AT_FILE, OP_SETXATTR, 0, NAME("note"), NAME("text"), OP_GETXATTR, NAME("note"),
         OP_LISTXATTRS, 0, 0, 99, OP_REMOVEXATTR, NAME("note"));
}

static void seed_data(void)
{
    SEED(7, AT_FILE, OP_WRITE, ANONYMOUS, 0, 4094, FILE_SYNC4, NAME("data"), OP_GETATTR,
         ALL_ATTRIBUTES, OP_READ, ANONYMOUS, 0, 1, 8192, OP_COMMIT, 0, 0, 0);
    SEED(6, AT_FILE, OP_ALLOCATE, ANONYMOUS, 0, 0, 0, 8192, OP_DEALLOCATE, ANONYMOUS, 0, 0, 0, 4096,
         OP_SEEK, ANONYMOUS, 0, 0, 1);
    SEED(9, AT_FILE, OP_SAVEFH, ROOT, OP_OPEN, 0, SHARE_BOTH, 0, OWNER, true, EXCLUSIVE4_1, 1, 2,
         MODE, CLAIM_NULL, NAME("copy"), OP_CLONE, ANONYMOUS, ANONYMOUS, 0, 0, 0, 0, 0, 0, OP_COPY,
         ANONYMOUS, ANONYMOUS, 0, 1, 0, 2, 0, 3, true, true, 0);
}

/* Each has something else happen while a file is open and locked. */
static void seed_states(enum nfs4_action event)
{
    CALL_ON(3, OPEN_FILE(event == DO_BREAK ? SHARE_WRITE : 0));
    ADD(event == DO_CALL_AHEAD ? event : DO_CALL, 2, 4, LOCK_FILE);
    if (event != DO_CALL_AHEAD)
        SCRIPT_ADD(&script, event, 0, 1);
    SCRIPT_ADD(&script, DO_CALL_AGAIN, 0);
    ADD(DO_CALL, 1, 4, AT_FILE, OP_LOCKT, READ_LT, 0, 0, UINT32_MAX, UINT32_MAX, OWNER);
    CALL_ON(6, AT_FILE, OP_LOCKU, WRITE_LT, 0, STATEID(0), 0, 0, 0, 99, OP_TEST_STATEID, 2,
            STATEID(0), STATEID(1), OP_FREE_STATEID, STATEID(0));
    SEED(9, AT_FILE, OP_SAVEFH, ROOT, OP_REMOVE, NAME("file"), OP_RESTOREFH, OP_CLOSE, 0,
         STATEID(1));
}

static void seed_sessions(void)
{
    SEED(4, OPEN_FILE(SHARE_BOTH), OP_OPEN_DOWNGRADE, 1, 0, 0, 0, 0, SHARE_READ, 0);
    SEED(2, OP_BACKCHANNEL_CTL, 1, 1, AUTH_SYS, 0, NAME("host"), 0, 0, 1, 7, OP_SET_SSV, 0, 0);
    ADD(DO_BARE_CALL, 0, 1, OP_EXCHANGE_ID, 0, 1, NAME("name"), 0, 0, 1, NAME("a.bc"), NAME("make"),
        0, 0, 0);
    ADD(DO_BARE_CALL, 0, 1, OP_CREATE_SESSION, WORD("CLID"), 0, 2, 0, 0, 200, 200, 100, 3, 1, 0, 0,
        200, 200, 0, 2, 1, 0, 0, 0);
    ADD(DO_BARE_CALL, 0, 1, OP_BIND_CONN_TO_SESSION, WORD("SESS"), 0, 0, 0, 3, false);
    CALL_ON(1, OP_DESTROY_SESSION, WORD("SESS"), 0, 0, 0);
    ADD(DO_BARE_CALL, 0, 1, OP_DESTROY_CLIENTID, WORD("CLID"), 0);
    seed_add(&script);
}

static void seed_notes(void)
{
    static struct v4_export export;
    struct buffer notes = {0};
    state_tables_init(&export);
    struct holder *holder =
        holder_new(&export, &(struct client_identity){3, .lease_ms = 9000, .address = "127.0.0.1"});
    holder->record.sessions[holder->record.session_count++] =
        (struct session_identity){{{1}}, {200, 200, 100, 3, 2}};
    struct slot_answers *answers = answers_of(holder, (struct id){{1}}, 1);
    put_raw(&answers->answers, &(struct state_answer){1, 1, 5, 2, true},
            sizeof(struct state_answer));
    struct state *state = state_new(holder, 5, FS_ROOT + 1, span_of_text("mine"));
    state->access = state->deny = SHARE_WRITE;
    rows_put_holder(&notes, holder, true);
    rows_put_answers(&notes, holder, answers, true);
    rows_put_state(&notes, state, true);
    holder_free(holder);
    for (struct reader reader = reader_of(buffer_bytes(&notes)); reader.left > 0;) {
        struct buffer body = {0};
        struct bytes key = get_bytes(&reader), value = get_bytes(&reader);
        put_bytes(&body, (struct bytes){key.data + 1, key.size - 1});
        put_raw(&body, value.data, value.size);
        script_take(&script, DO_NOTE, &body);
    }
    buffer_free(&notes);
    SCRIPT_ADD(&script, DO_TAKE_OVER, 0);
    SEED(3, OPEN_FILE(0));
}

void fuzz_make_seeds(void)
{
    seed_names();
    seed_data();
    seed_states(DO_CALL_AHEAD);
    for (enum nfs4_action event = DO_MOUNT; event <= DO_BREAK; event++)
        seed_states(event);
    seed_sessions();
    seed_notes();
}
