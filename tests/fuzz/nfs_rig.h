/* The real NFS server, behind its sockets, on a real replica in memory. The directory "vms" holds
 * "file", "folder" and "symlink". */
#pragma once

#include "fs/nfs/export.h"

#define NFS_RIG_DIRECTORY 'd' /* the first byte of its id, whose others are zero */

/* For fuzz_prepare. */
void nfs_rig_prepare(void);
void nfs_rig_begin(void);
/* No call may have failed the copy, or left its rows at odds. */
void nfs_rig_end(void);

void nfs_rig_send_stream(struct bytes bytes);
/* With `remote`, not over loopback. */
void nfs_rig_send_record(bool remote, struct bytes record);
void nfs_rig_send_datagram(uint16_t port, struct bytes bytes);
void nfs_rig_disconnect(void);
/* Lets the server's thread and the directory's take turns until a reply has come. Returns all that
 * has, until the next call. */
struct bytes nfs_rig_settle(void);

/* The front end starts afresh from what was replicated. */
void nfs_rig_take_over(void);
void nfs_rig_store_notes(struct bytes notes);
/* Those of the clients on loopback. */
void nfs_rig_break_locks(void);
span nfs_rig_handle_of(const char *name, uint8_t handle[HANDLE_SIZE]);
