#include "cmd/replicad/ip_check.h"

#include "cmd/replicad/directory.h"

static void work(struct job *job)
{
    struct ip_check *check = container_of(job, struct ip_check, job);
    if (check->function(check->directory, &check->spec, &check->outcome) == 0)
        check->outcome.text[0] = '\0';
}

static void on_done(struct job *job)
{
    struct ip_check *check = container_of(job, struct ip_check, job);
    check->running = false;
    if (check->outdated || !check->directory->active)
        return;
    if (!check->known || strcmp(check->cause.text, check->outcome.text) != 0)
        directory_review(check->directory);
    check->cause = check->outcome;
    check->known = check->news = true;
}

void ip_check_reset(struct ip_check *check, const char *cluster_ip, uint64_t delay_ms)
{
    text_copy(check->cluster_ip, sizeof(check->cluster_ip), cluster_ip);
    check->known = check->news = false;
    check->cause.text[0] = '\0';
    check->outdated = true;
    check->due_ms = clock_now_ms() + delay_ms;
}

bool ip_check_update(struct ip_check *check, struct directory *directory,
                     ip_check_function *function, uint64_t interval_ms)
{
    const char *cluster_ip = replica_settings(directory->replica)->cluster_ip;
    if (strcmp(check->cluster_ip, cluster_ip) != 0)
        ip_check_reset(check, cluster_ip, 0);
    if (check->cluster_ip[0] != '\0' && !check->running && clock_now_ms() >= check->due_ms &&
        cluster_ip_parse(check->cluster_ip, &check->spec, NULL) == 0) {
        check->job = (struct job){.work = work, .done = on_done};
        check->directory = directory;
        check->function = function;
        check->running = true;
        check->outdated = false;
        check->due_ms = clock_now_ms() + interval_ms;
        struct host *host = loop_host(directory->thread.loop);
        host->run(host, &check->job);
    }
    bool news = check->news;
    check->news = false;
    return news;
}

void ip_check_hasten(struct ip_check *check)
{
    check->due_ms = 0;
}

const char *ip_check_failure(const struct ip_check *check)
{
    return check->cause.text[0] != '\0' ? check->cause.text : NULL;
}
