/* RPC records and datagrams for NFS, MOUNT, NLM, NSM and the portmapper. They go through the real
 * server's sockets to a real replica that holds a few files. */
#include "fs/nfs/rpc/portmap_xdr.h"
#include "fs/nfs/v3/nfs3.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/nfs_rig.h"

#define CALL_SIZE_MAX KIB

enum nfs_action {
    DO_CALL,        /* a record */
    DO_REMOTE_CALL, /* the same from REMOTE */
    DO_CALL_AHEAD,  /* the next step does not wait for its reply */
    DO_STREAM,      /* bytes, record marks and all */
    DO_DATAGRAM,
    DO_PORTMAP_DATAGRAM,
    DO_RECONNECT,
    DO_TAKE_OVER, /* the front end starts afresh from what was replicated */
    ACTIONS,
};

static void step(uint8_t action, struct reader *body)
{
    struct bytes bytes = get_rest(body);
    action %= ACTIONS;
    if (action == DO_STREAM)
        nfs_rig_send_stream(bytes);
    else if (action < DO_STREAM)
        nfs_rig_send_record(action == DO_REMOTE_CALL, bytes);
    else if (action == DO_RECONNECT)
        nfs_rig_disconnect();
    else if (action == DO_TAKE_OVER)
        nfs_rig_take_over();
    else
        nfs_rig_send_datagram(action == DO_DATAGRAM ? NFS_PORT : PORTMAP_PORT, bytes);
    if (action != DO_CALL_AHEAD)
        nfs_rig_settle();
}

void fuzz_prepare(void)
{
    nfs_rig_prepare();
}

void fuzz_run(struct bytes input)
{
    nfs_rig_begin();
    script_run(input, step);
    nfs_rig_end();
}

/* Seeds */

static struct buffer script;

static void add_rpc(enum nfs_action action, const struct rpc_program *program, uint32_t procedure,
                    xdrproc_t routine, void *arguments)
{
    static uint32_t xid;
    struct buffer who = {0}, call = {0};
    gid_t groups[] = {7};
    put_xdr(&who, XDR_ROUTINE(xdr_authunix_parms),
            &(struct authunix_parms){0, "client", 0, 0, 1, groups}, CALL_SIZE_MAX);
    struct rpc_msg head = {.rm_xid = ++xid,
                           .rm_direction = CALL,
                           .rm_call = {RPC_MSG_VERSION, program->number, program->version,
                                       procedure,
                                       .cb_cred = {AUTH_SYS, (char *)who.data, who.size}}};
    put_xdr(&call, XDR_ROUTINE(xdr_callmsg), &head, CALL_SIZE_MAX);
    if (routine != NULL)
        put_xdr(&call, routine, arguments, CALL_SIZE_MAX);
    buffer_free(&who);
    script_take(&script, action, &call);
}

static void add_call(enum nfs_action action, const struct nfs_program *program, uint32_t procedure,
                     void *arguments)
{
    add_rpc(action, &program->rpc, procedure,
            procedure < program->procedure_count ? program->procedures[procedure].arguments : NULL,
            arguments);
}

static void nfs(uint32_t procedure, void *arguments)
{
    add_call(DO_CALL, &nfs3_program, procedure, arguments);
}

static void seed_nfs(uint32_t procedure, void *arguments)
{
    nfs(procedure, arguments);
    seed_add(&script);
}

static void seed_queries(span root, span file, span symlink)
{
    static const uint32_t plain[] = {NFS3_GETATTR, NFS3_FSSTAT, NFS3_FSINFO, NFS3_PATHCONF};
    for (size_t i = 0; i < ARRAY_SIZE(plain); i++)
        seed_nfs(plain[i], &file);
    seed_nfs(NFS3_READLINK, &symlink);
    seed_nfs(NFS3_LOOKUP, &(nfs3_where){root, span_of_text("..")});
    seed_nfs(NFS3_ACCESS, &(nfs3_access_args){file, 0x3f});
    seed_nfs(NFS3_READ, &(nfs3_range_args){file, 1, 4096});
    seed_nfs(NFS3_COMMIT, &(nfs3_range_args){file, 0, 0});
    seed_nfs(NFS3_READDIR, &(nfs3_readdir_args){root, 0, 0, 200});
    seed_nfs(NFS3_READDIRPLUS, &(nfs3_readdirplus_args){{root, 0, 0, 512}, 4096});
}

static void seed_changes(span root, span file, span folder)
{
    nfs3_where new = {folder, span_of_text("new")}, old = {root, span_of_text("file")};
    nfs3_set_attr mode = {.mode = {TRUE, {0755}}};
    nfs3_set_attr all = {{TRUE, {04755}},
                         {TRUE, {1}},
                         {TRUE, {2}},
                         {TRUE, {5}},
                         {.how = NFS3_SERVER_TIME},
                         {NFS3_CLIENT_TIME, {{3, 4}}}};
    seed_nfs(NFS3_SETATTR, &(nfs3_setattr_args){file, all, {0}});
    seed_nfs(NFS3_SETATTR, &(nfs3_setattr_args){folder, mode, {TRUE, {{1, 2}}}});
    nfs(NFS3_WRITE, &(nfs3_write_args){file, 4090, 10, NFS3_FILE_SYNC, span_of_text("0123456789")});
    seed_nfs(NFS3_READ, &(nfs3_range_args){file, 0, 8192});
    seed_nfs(NFS3_CREATE, &(nfs3_create_args){old, {NFS3_UNCHECKED, {all}}});
    seed_nfs(NFS3_CREATE, &(nfs3_create_args){new, {NFS3_EXCLUSIVE, {.verifier = 9}}});
    nfs(NFS3_MKDIR, &(nfs3_mkdir_args){new, mode});
    nfs(NFS3_RMDIR, &new);
    seed_nfs(NFS3_RENAME, &(nfs3_rename_args){{root, span_of_text("folder")}, new});
    seed_nfs(NFS3_SYMLINK, &(nfs3_symlink_args){new, mode, span_of_text("../file")});
    seed_nfs(NFS3_MKNOD, &(nfs3_mknod_args){new, {NF3CHR, {{mode, {1, 3}}}}});
    nfs(NFS3_LINK, &(nfs3_link_args){file, new});
    nfs(NFS3_RENAME, &(nfs3_rename_args){new, {root, span_of_text("symlink")}});
    seed_nfs(NFS3_REMOVE, &old);

    add_call(DO_CALL_AHEAD, &nfs3_program, NFS3_REMOVE, &old); /* and its retransmissions */
    struct buffer once = script;
    script = (struct buffer){0};
    for (unsigned copy = 0; copy < 3; copy++) {
        put_raw(&script, once.data, once.size);
        once.data[0] = DO_CALL;
    }
    buffer_free(&once);
    seed_add(&script);
}

static void seed_locks(span file)
{
    span cookie = span_of_text("cookie"), name = span_of_text("client");
    nlm4_lock held = {name, file, cookie, 1, 0, 100}, wanted = {name, file, cookie, 2, 50, 0};
    for (uint32_t shift = 0; shift <= NLM4_TEST_MSG - NLM4_TEST; shift += 5) {
        for (enum nfs_action action = DO_CALL; action <= DO_REMOTE_CALL; action++) {
            nlm4_lock_args waiting = {{cookie, TRUE, FALSE, wanted}, FALSE, 1};
            add_call(action, &nlm4_program, NLM4_LOCK + shift,
                     &(nlm4_lock_args){{cookie, FALSE, TRUE, held}, FALSE, 1});
            if (action == DO_REMOTE_CALL)
                SCRIPT_ADD(&script, DO_TAKE_OVER, 0);
            add_call(action, &nlm4_program, NLM4_TEST + shift,
                     &(nlm4_test_args){cookie, TRUE, wanted});
            add_call(DO_DATAGRAM, &nlm4_program, NLM4_LOCK + shift, &waiting);
            if (action == DO_REMOTE_CALL)
                add_call(DO_DATAGRAM, &nlm4_program, NLM4_CANCEL + shift, &waiting.wanted);
            add_call(action, &nlm4_program, NLM4_UNLOCK + shift, &(nlm4_unlock_args){cookie, held});
            if (shift == 0)
                add_call(DO_CALL, &nsm_program, NSM_NOTIFY, &(nsm_notice){name, 3});
            else
                add_call(DO_CALL, &nlm4_program, NLM4_FREE_ALL, &(nsm_notice){name, 3});
            seed_add(&script);
        }
    }
    add_call(DO_DATAGRAM, &nsm_program, NSM_STAT, &name);
    seed_add(&script);
}

static void seed_mounting(void)
{
    span path = span_of_text("/vms/folder/.");
    portmap3_mapping mapping = {NFS_PROGRAM, 3, .netid = span_of_text("tcp")};
    for (uint32_t procedure = 0; procedure <= MOUNT3_EXPORT; procedure++) {
        add_call(DO_REMOTE_CALL, &mount3_program, procedure, &path);
        add_rpc(DO_PORTMAP_DATAGRAM, &portmap2_program, procedure,
                XDR_ROUTINE(xdr_portmap2_mapping),
                &(portmap2_mapping){MOUNT_PROGRAM, 3, IPPROTO_TCP, 0});
        add_rpc(DO_CALL, &portmap3_program, procedure, XDR_ROUTINE(xdr_portmap3_mapping), &mapping);
    }
    add_rpc(DO_DATAGRAM, &portmap4_program, PORTMAP_GET_EXACT, XDR_ROUTINE(xdr_portmap3_mapping),
            &mapping);
    seed_add(&script);
    SCRIPT_ADD(&script, DO_STREAM, 0, 0, 0, 4, 0, 0, 0, 1, 0x80, 0);
    SCRIPT_ADD(&script, DO_STREAM, 0, 8, 0, 0, 0, 0, 0, 0, 0, 3);
    SCRIPT_ADD(&script, DO_RECONNECT, 0);
    seed_add(&script);
}

void fuzz_make_seeds(void)
{
    uint8_t handles[4][HANDLE_SIZE];
    nfs_rig_begin();
    span root = nfs_rig_handle_of(".", handles[0]), file = nfs_rig_handle_of("file", handles[1]);
    span folder = nfs_rig_handle_of("folder", handles[2]),
         symlink = nfs_rig_handle_of("symlink", handles[3]);
    nfs_rig_end();
    seed_queries(root, file, symlink);
    seed_changes(root, file, folder);
    seed_locks(file);
    seed_mounting();
}
