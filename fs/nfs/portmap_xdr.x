/* The portmapper (version 2) and rpcbind (versions 3 and 4), as RFC 1833 lays them out. */
%#include "fs/nfs/span.h"

const PORTMAP_PROGRAM = 100000;
const PORTMAP_PORT = 111;

enum portmap_procedure {
    PORTMAP_NULL = 0, PORTMAP_SET = 1, PORTMAP_UNSET = 2, PORTMAP_GET = 3, PORTMAP_DUMP = 4,
    PORTMAP_GET_EXACT = 9
};

struct portmap2_mapping { unsigned number; unsigned edition; unsigned protocol; unsigned port; };
struct portmap3_mapping { unsigned number; unsigned edition; span netid; span address; span owner; };
