/* NFS version 3 and MOUNT version 3, as RFC 1813 lays them out. Procedures whose messages have the
 * same shape share a type. The arguments of every NFS procedure start with a handle. */
%#include "fs/nfs/rpc/span.h"

const NFS_PROGRAM = 100003;
const MOUNT_PROGRAM = 100005;

enum nfs3_procedure {
    NFS3_NULL = 0, NFS3_GETATTR = 1, NFS3_SETATTR = 2, NFS3_LOOKUP = 3, NFS3_ACCESS = 4,
    NFS3_READLINK = 5, NFS3_READ = 6, NFS3_WRITE = 7, NFS3_CREATE = 8, NFS3_MKDIR = 9,
    NFS3_SYMLINK = 10, NFS3_MKNOD = 11, NFS3_REMOVE = 12, NFS3_RMDIR = 13, NFS3_RENAME = 14,
    NFS3_LINK = 15, NFS3_READDIR = 16, NFS3_READDIRPLUS = 17, NFS3_FSSTAT = 18, NFS3_FSINFO = 19,
    NFS3_PATHCONF = 20, NFS3_COMMIT = 21
};

/* MOUNT's statuses are a subset with the same numbers. */
enum nfs3_status {
    NFS3_OK = 0, NFS3ERR_PERM = 1, NFS3ERR_NOENT = 2, NFS3ERR_IO = 5, NFS3ERR_NXIO = 6,
    NFS3ERR_ACCES = 13, NFS3ERR_EXIST = 17, NFS3ERR_XDEV = 18, NFS3ERR_NODEV = 19,
    NFS3ERR_NOTDIR = 20, NFS3ERR_ISDIR = 21, NFS3ERR_INVAL = 22, NFS3ERR_FBIG = 27,
    NFS3ERR_NOSPC = 28, NFS3ERR_ROFS = 30, NFS3ERR_MLINK = 31, NFS3ERR_NAMETOOLONG = 63,
    NFS3ERR_NOTEMPTY = 66, NFS3ERR_DQUOT = 69, NFS3ERR_STALE = 70, NFS3ERR_BADHANDLE = 10001,
    NFS3ERR_NOT_SYNC = 10002, NFS3ERR_NOTSUPP = 10004, NFS3ERR_TOOSMALL = 10005,
    NFS3ERR_BADTYPE = 10007, NFS3ERR_JUKEBOX = 10008
};

enum nfs3_type {
    NF3REG = 1, NF3DIR = 2, NF3BLK = 3, NF3CHR = 4, NF3LNK = 5, NF3SOCK = 6, NF3FIFO = 7
};

struct nfs3_time { unsigned seconds; unsigned nanoseconds; };
struct nfs3_device { unsigned major_number; unsigned minor_number; };

struct nfs3_attr {
    nfs3_type type;
    unsigned mode;
    unsigned nlink;
    unsigned uid;
    unsigned gid;
    uint64_t size;
    uint64_t used;
    nfs3_device rdev;
    uint64_t fsid;
    uint64_t fileid;
    nfs3_time atime;
    nfs3_time mtime;
    nfs3_time ctime;
};

struct nfs3_old_attr { uint64_t size; nfs3_time mtime; nfs3_time ctime; };

union nfs3_after switch (bool known) { case TRUE: nfs3_attr attr; case FALSE: void; };
union nfs3_before switch (bool known) { case TRUE: nfs3_old_attr attr; case FALSE: void; };
union nfs3_maybe_handle switch (bool known) { case TRUE: span handle; case FALSE: void; };

/* Weak cache consistency data. */
struct nfs3_wcc { nfs3_before before; nfs3_after after; };

enum nfs3_time_how { NFS3_KEEP_TIME = 0, NFS3_SERVER_TIME = 1, NFS3_CLIENT_TIME = 2 };

union nfs3_set_number switch (bool set) { case TRUE: unsigned value; case FALSE: void; };
union nfs3_set_size switch (bool set) { case TRUE: uint64_t value; case FALSE: void; };
union nfs3_set_time switch (nfs3_time_how how) {
case NFS3_CLIENT_TIME: nfs3_time value;
case NFS3_KEEP_TIME: case NFS3_SERVER_TIME: void;
};

struct nfs3_set_attr {
    nfs3_set_number mode;
    nfs3_set_number uid;
    nfs3_set_number gid;
    nfs3_set_size size;
    nfs3_set_time atime;
    nfs3_set_time mtime;
};

/* Arguments */

struct nfs3_where { span dir; span name; };

union nfs3_guard switch (bool check) { case TRUE: nfs3_time ctime; case FALSE: void; };
struct nfs3_setattr_args { span file; nfs3_set_attr attr; nfs3_guard guard; };

const ACCESS3_READ = 0x01;
const ACCESS3_LOOKUP = 0x02;
const ACCESS3_MODIFY = 0x04;
const ACCESS3_EXTEND = 0x08;
const ACCESS3_DELETE = 0x10;
const ACCESS3_EXECUTE = 0x20;
struct nfs3_access_args { span file; unsigned access; };

/* READ and COMMIT. */
struct nfs3_range_args { span file; uint64_t offset; unsigned count; };

const NFS3_FILE_SYNC = 2;
struct nfs3_write_args { span file; uint64_t offset; unsigned count; unsigned stable; span data; };

enum nfs3_create_mode { NFS3_UNCHECKED = 0, NFS3_GUARDED = 1, NFS3_EXCLUSIVE = 2 };
union nfs3_create_how switch (nfs3_create_mode mode) {
case NFS3_UNCHECKED: case NFS3_GUARDED: nfs3_set_attr attr;
case NFS3_EXCLUSIVE: uint64_t verifier;
};
struct nfs3_create_args { nfs3_where where; nfs3_create_how how; };
struct nfs3_mkdir_args { nfs3_where where; nfs3_set_attr attr; };
struct nfs3_symlink_args { nfs3_where where; nfs3_set_attr attr; span target; };

struct nfs3_device_node { nfs3_set_attr attr; nfs3_device rdev; };
union nfs3_node switch (nfs3_type type) {
case NF3CHR: case NF3BLK: nfs3_device_node device;
case NF3SOCK: case NF3FIFO: nfs3_set_attr attr;
default: void;
};
struct nfs3_mknod_args { nfs3_where where; nfs3_node what; };

struct nfs3_rename_args { nfs3_where from; nfs3_where to; };
struct nfs3_link_args { span file; nfs3_where link; };

struct nfs3_readdir_args { span dir; uint64_t cookie; uint64_t verifier; unsigned count; };
struct nfs3_readdirplus_args { nfs3_readdir_args start; unsigned max_count; };

/* Results */

union nfs3_getattr_result switch (nfs3_status status) {
case NFS3_OK: nfs3_attr attr;
default: void;
};

/* SETATTR, REMOVE and RMDIR. */
struct nfs3_wcc_result { nfs3_status status; nfs3_wcc wcc; };

struct nfs3_lookup_ok { span file; nfs3_after attr; nfs3_after dir_attr; };
union nfs3_lookup_result switch (nfs3_status status) {
case NFS3_OK: nfs3_lookup_ok ok;
default: nfs3_after dir_attr;
};

struct nfs3_access_ok { nfs3_after attr; unsigned access; };
union nfs3_access_result switch (nfs3_status status) {
case NFS3_OK: nfs3_access_ok ok;
default: nfs3_after attr;
};

struct nfs3_readlink_ok { nfs3_after attr; span target; };
union nfs3_readlink_result switch (nfs3_status status) {
case NFS3_OK: nfs3_readlink_ok ok;
default: nfs3_after attr;
};

struct nfs3_read_ok { nfs3_after attr; unsigned count; bool eof; span data; };
union nfs3_read_result switch (nfs3_status status) {
case NFS3_OK: nfs3_read_ok ok;
default: nfs3_after attr;
};

struct nfs3_write_ok { nfs3_wcc wcc; unsigned count; unsigned committed; uint64_t verifier; };
union nfs3_write_result switch (nfs3_status status) {
case NFS3_OK: nfs3_write_ok ok;
default: nfs3_wcc wcc;
};

/* CREATE, MKDIR, SYMLINK and MKNOD. */
struct nfs3_create_ok { nfs3_maybe_handle file; nfs3_after attr; nfs3_wcc dir_wcc; };
union nfs3_create_result switch (nfs3_status status) {
case NFS3_OK: nfs3_create_ok ok;
default: nfs3_wcc dir_wcc;
};

struct nfs3_rename_result { nfs3_status status; nfs3_wcc from_wcc; nfs3_wcc to_wcc; };
struct nfs3_link_result { nfs3_status status; nfs3_after attr; nfs3_wcc dir_wcc; };

/* A list is items that each start with TRUE, and then FALSE. */
struct nfs3_entry { bool follows; uint64_t fileid; span name; uint64_t cookie; };
struct nfs3_entry_plus { nfs3_entry entry; nfs3_after attr; nfs3_maybe_handle file; };

/* READDIR and READDIRPLUS. */
struct nfs3_readdir_ok { nfs3_after attr; uint64_t verifier; verbatim entries; bool more; bool eof; };
union nfs3_readdir_result switch (nfs3_status status) {
case NFS3_OK: nfs3_readdir_ok ok;
default: nfs3_after attr;
};

struct nfs3_fsstat_ok {
    nfs3_after attr;
    uint64_t total_bytes;
    uint64_t free_bytes;
    uint64_t available_bytes;
    uint64_t total_files;
    uint64_t free_files;
    uint64_t available_files;
    unsigned steady_seconds;
};
union nfs3_fsstat_result switch (nfs3_status status) {
case NFS3_OK: nfs3_fsstat_ok ok;
default: nfs3_after attr;
};

const FSF3_LINK = 0x01;
const FSF3_SYMLINK = 0x02;
const FSF3_HOMOGENEOUS = 0x08;
const FSF3_CANSETTIME = 0x10;
struct nfs3_transfer_sizes { unsigned most; unsigned preferred; unsigned multiple; };
struct nfs3_fsinfo_ok {
    nfs3_after attr;
    nfs3_transfer_sizes reads;
    nfs3_transfer_sizes writes;
    unsigned readdir_size;
    uint64_t max_file_size;
    nfs3_time time_grain;
    unsigned properties;
};
union nfs3_fsinfo_result switch (nfs3_status status) {
case NFS3_OK: nfs3_fsinfo_ok ok;
default: nfs3_after attr;
};

struct nfs3_pathconf_ok {
    nfs3_after attr;
    unsigned link_max;
    unsigned name_max;
    bool no_trunc;
    bool chown_restricted;
    bool case_insensitive;
    bool case_preserving;
};
union nfs3_pathconf_result switch (nfs3_status status) {
case NFS3_OK: nfs3_pathconf_ok ok;
default: nfs3_after attr;
};

struct nfs3_commit_ok { nfs3_wcc wcc; uint64_t verifier; };
union nfs3_commit_result switch (nfs3_status status) {
case NFS3_OK: nfs3_commit_ok ok;
default: nfs3_wcc wcc;
};

/* MOUNT */

enum mount3_procedure {
    MOUNT3_NULL = 0, MOUNT3_MNT = 1, MOUNT3_DUMP = 2, MOUNT3_UMNT = 3, MOUNT3_UMNTALL = 4,
    MOUNT3_EXPORT = 5
};

const MOUNT3_PATH_MAX = 1024;

struct mount3_ok { span root; unsigned flavors<>; };
union mount3_result switch (nfs3_status status) {
case NFS3_OK: mount3_ok ok;
default: void;
};

/* An item of EXPORT's list, which a list of its groups follows; also an item of that list. */
struct mount3_name { bool follows; span name; };
struct mount3_mounted { bool follows; span host; span path; };
