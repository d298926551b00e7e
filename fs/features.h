/* What a node can do beyond release 0.1.0. A pair uses what both nodes have. */
#pragma once

enum {
    FEATURE_FITNESS = 1 << 0,    /* it reports its fitness, and answers probes */
    FEATURE_SUCCESSOR = 1 << 1,  /* it adopts a ticket's successor */
    FEATURE_ROOM = 1 << 2,       /* as a primary it heeds the room that its secondary reports */
    FEATURE_SNAPSHOTS = 1 << 3,  /* it knows named snapshots and clones */
    FEATURE_NFS4 = 1 << 4,       /* it continues the sessions of NFS 4 */
    FEATURE_LOAD = 1 << 5,       /* it knows `load`, and keeps to limits and to the quota */
    FEATURE_SITE = 1 << 6,       /* it knows `move`, nfs-read-only and nfs-all-squash */
    FEATURE_CHECKPOINT = 1 << 7, /* a checkpoint that has failed never happens later */
    FEATURES_ALL = FEATURE_CHECKPOINT | FEATURE_FITNESS | FEATURE_SUCCESSOR | FEATURE_ROOM |
                   FEATURE_SNAPSHOTS | FEATURE_NFS4 | FEATURE_LOAD | FEATURE_SITE,
};
