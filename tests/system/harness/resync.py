"""A resync that is known to have happened."""


def resync_fully(pair):
    """The status cannot tell: it has said "in-sync" and "digest resync" since the first sync."""
    primary = pair.primary

    def begun():
        return primary.log().count("recovering the secondary: digest resync")
    before = begun()
    primary.ctl("resync", pair.name, "--full")
    pair.cluster.wait_until(lambda: begun() > before, "the full resync to begin")
    pair.wait_in_sync()
