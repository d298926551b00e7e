/* Calls from us to a client's lock manager, over UDP. They are tried a few times and may be lost:
 * a client that hears nothing asks again. */
#pragma once

#include "fs/nfs/node.h"

/* Any thread. Copies the encoded arguments. The call comes from the address that the client used.
 */
void callback_send(struct nfs_server *server, const struct ends *ends, nlm4_procedure procedure,
                   struct bytes arguments);
/* The server's thread. */
void callbacks_abandon(struct nfs_server *server);
