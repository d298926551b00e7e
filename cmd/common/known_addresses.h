/* Keeps the resolver's last known addresses in STATE/addresses, so that a daemon can start while no
 * name server answers. The file is a cache: one that is missing, damaged or newer is not used. */
#pragma once

/* Reads the file, and from then on rewrites it whenever a name gets other addresses. Call it once,
 * with the state folder locked, before any name is looked up. */
void known_addresses_keep(const char *state);
