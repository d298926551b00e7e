#pragma once

#define REPLICAFS_VERSION "0.1.0"
