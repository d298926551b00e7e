"""Creating, renaming and unlinking files."""

from loads import churn
from results import ratio
from subjects import GLUSTER, PRODUCT, RELEASED, gluster, new_pair


def create_rename_unlink(cluster, plan, results):
    makers = {PRODUCT: lambda: new_pair(cluster).path, GLUSTER: lambda: gluster(cluster),
              RELEASED: lambda: new_pair(cluster, released=True).path}
    folders = {}
    for subject in filter(plan.wants, makers):
        root = makers[subject]()
        folders[subject] = [root / str(client) for client in range(16)]
        for folder in folders[subject]:
            folder.mkdir()

    table = results.table("Create, rename and unlink, each client in a folder of its own")
    one, many = "1 client", "16 clients"
    for row, clients in ((one, 1), (many, 16)):
        for subject in plan.interleave(folders):
            table.add(row, subject, **churn(folders[subject][:clients], plan.seconds))
        results.at_least(f"Create, rename, unlink, {row}, against {RELEASED}",
                         table.ratio(row, PRODUCT, RELEASED), 0.9)
    results.at_least(f"Create, rename, unlink, one client, against {GLUSTER}",
                     table.ratio(one, PRODUCT, GLUSTER), 8)
    results.at_least("Create, rename, unlink, 16 clients against one",
                     ratio(table.median(many, PRODUCT), table.median(one, PRODUCT)), 2)


PARTS = [create_rename_unlink]
