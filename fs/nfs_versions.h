/* The versions of NFS that a directory can offer, as the setting `nfs-versions` names them. */
#pragma once

#include "base/codec.h"
#include "base/error.h"

#define NFS_LEASE_MS 90000

enum {
    NFS_VERSION_3 = 1 << 0,
    NFS_VERSION_4_1 = 1 << 1,
    NFS_VERSION_4_2 = 1 << 2,
    NFS_VERSIONS_ALL = NFS_VERSION_3 | NFS_VERSION_4_1 | NFS_VERSION_4_2,
};

#define NFS_VERSIONS_TEXT_SIZE sizeof("3,4.1,4.2")

/* Reads a list with commas or spaces between. "4" stands for both of its minor versions. */
int nfs_versions_parse(const char *text, uint64_t *versions, struct error *error);
const char *nfs_versions_format(uint64_t versions, char text[NFS_VERSIONS_TEXT_SIZE]);
