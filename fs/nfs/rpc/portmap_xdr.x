/* The portmapper (version 2) and rpcbind (versions 3 and 4), as RFC 1833 lays them out. */
%#include "fs/nfs/rpc/span.h"

const PORTMAP_PROGRAM = 100000;
const PORTMAP_PORT = 111;

enum portmap_procedure {
    PORTMAP_NULL = 0, PORTMAP_SET = 1, PORTMAP_UNSET = 2, PORTMAP_GET = 3, PORTMAP_DUMP = 4,
    PORTMAP_FORWARD = 5, PORTMAP_GET_EXACT = 9, PORTMAP_GET_LIST = 11
};

struct portmap2_mapping { unsigned number; unsigned edition; unsigned protocol; unsigned port; };
struct portmap3_mapping { unsigned number; unsigned edition; span netid; span address; span owner; };

const PORTMAP_DATAGRAMS = 1;
const PORTMAP_ORDERLY_STREAM = 3;
struct portmap4_entry { span address; span netid; unsigned semantics; span family; span protocol; };
