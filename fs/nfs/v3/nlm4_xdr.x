/* The lock manager, version 4 (RFC 1813, appendix II), and the part of the status monitor through
 * which a client tells of its reboot. */
%#include "fs/nfs/rpc/span.h"

const NLM_PROGRAM = 100021;
const NSM_PROGRAM = 100024;

enum nlm4_procedure {
    NLM4_NULL = 0, NLM4_TEST = 1, NLM4_LOCK = 2, NLM4_CANCEL = 3, NLM4_UNLOCK = 4,
    NLM4_GRANT = 5, NLM4_TEST_MSG = 6, NLM4_LOCK_MSG = 7, NLM4_CANCEL_MSG = 8,
    NLM4_UNLOCK_MSG = 9, NLM4_GRANT_MSG = 10, NLM4_TEST_RES = 11, NLM4_GRANT_RES = 15,
    NLM4_NM_LOCK = 22, NLM4_FREE_ALL = 23
};

enum nlm4_status {
    NLM4_GRANTED = 0, NLM4_DENIED = 1, NLM4_DENIED_NOLOCKS = 2, NLM4_BLOCKED = 3,
    NLM4_DEADLOCK = 5, NLM4_STALE_FH = 7, NLM4_FBIG = 8, NLM4_FAILED = 9
};

/* A length of zero reaches to the end of any file. */
struct nlm4_lock {
    span caller_name;
    span file;
    span owner;
    unsigned svid;
    uint64_t offset;
    uint64_t length;
};

/* TEST and the GRANTED callback. */
struct nlm4_test_args { span cookie; bool exclusive; nlm4_lock lock; };
struct nlm4_cancel_args { span cookie; bool block; bool exclusive; nlm4_lock lock; };
struct nlm4_lock_args { nlm4_cancel_args wanted; bool reclaim; unsigned state; };
struct nlm4_unlock_args { span cookie; nlm4_lock lock; };

struct nlm4_result { span cookie; nlm4_status status; };

struct nlm4_holder { bool exclusive; unsigned svid; span owner; uint64_t offset; uint64_t length; };
union nlm4_verdict switch (nlm4_status status) {
case NLM4_DENIED: nlm4_holder holder;
default: void;
};
struct nlm4_test_result { span cookie; nlm4_verdict verdict; };

enum nsm_procedure { NSM_NULL = 0, NSM_STAT = 1, NSM_NOTIFY = 6 };

/* NSM's NOTIFY and NLM's FREE_ALL. The state is a number that changes with each boot. */
struct nsm_notice { span name; unsigned state; };
struct nsm_stat_result { bool failed; unsigned state; };
