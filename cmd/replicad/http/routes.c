#include "cmd/replicad/http/routes.h"

#include "cmd/common/control.h"
#include "cmd/replicad/health.h"
#include "cmd/replicad/http/history.h"
#include "cmd/replicad/http/metrics.h"
#include "cmd/replicad/status.h"

/* However many clients ask, the directories' threads are disturbed this often at most. */
#define STATUS_LIFE_MS 100

#define HISTORY_PATH "/history/"
#define TEXT_TYPE "text/plain; charset=utf-8"
#define SCRIPT_TYPE "text/javascript; charset=utf-8"

static const uint8_t index_html[] = {
#include "cmd/replicad/http/page/index.html.inc"
};
static const uint8_t page_css[] = {
#include "cmd/replicad/http/page/page.css.inc"
};
static const uint8_t page_js[] = {
#include "cmd/replicad/http/page/page.js.inc"
};
static const uint8_t chart_js[] = {
#include "cmd/replicad/http/page/chart.js.inc"
};
static const uint8_t show_js[] = {
#include "cmd/replicad/http/page/show.js.inc"
};
static const uint8_t usage_js[] = {
#include "cmd/replicad/http/page/usage.js.inc"
};

static const struct {
    const char *path, *type;
    struct bytes content;
} files[] = {
    {"/", "text/html; charset=utf-8", {index_html, sizeof(index_html)}},
    {"/page.css", "text/css; charset=utf-8", {page_css, sizeof(page_css)}},
    {"/page.js", SCRIPT_TYPE, {page_js, sizeof(page_js)}},
    {"/chart.js", SCRIPT_TYPE, {chart_js, sizeof(chart_js)}},
    {"/show.js", SCRIPT_TYPE, {show_js, sizeof(show_js)}},
    {"/usage.js", SCRIPT_TYPE, {usage_js, sizeof(usage_js)}},
};

void site_init(struct site *site, struct node *node)
{
    *site = (struct site){.node = node};
    pthread_mutex_init(&site->mutex, NULL);
}

void site_free(struct site *site)
{
    json_decref(site->status);
}

static struct http_reply refuse(FILE *out, unsigned code, const char *reason)
{
    fprintf(out, "%s\n", reason);
    return (struct http_reply){code, TEXT_TYPE};
}

static struct http_reply answer_status(const json_t *status, const struct http_query *query,
                                       FILE *out)
{
    (void)query;
    json_dumpf(status, out, JSON_COMPACT);
    fputc('\n', out);
    return (struct http_reply){200, "application/json"};
}

static struct http_reply answer_metrics(const json_t *status, const struct http_query *query,
                                        FILE *out)
{
    (void)query;
    metrics_write(out, status);
    return (struct http_reply){200, METRICS_TYPE};
}

static bool has_health(const json_t *directory, enum health health)
{
    return strcmp(json_text_at(directory, "health"), health_name(health)) == 0;
}

static bool meets(const json_t *directory, const char *goal)
{
    if (goal == NULL)
        return !has_health(directory, HEALTH_CRITICAL);
    if (strcmp(goal, "serving") == 0)
        return json_true_at(directory, "serving");
    return has_health(directory, HEALTH_OK) || has_health(directory, HEALTH_WARNING);
}

static void write_health(FILE *out, const char *name, const json_t *subject)
{
    fprintf(out, "%s%s%s: %s\n", name, *name != '\0' ? ": " : "", json_text_at(subject, "health"),
            json_text_at(subject, "summary"));
}

static struct http_reply answer_health(const json_t *status, const struct http_query *query,
                                       FILE *out)
{
    const char *goal = query->goal, *slash = strchr(query->path + 1, '/');
    const char *wanted = slash != NULL && slash[1] != '\0' ? slash + 1 : NULL;
    /* A mistyped check must not pass as a weaker one. */
    if (query->has_other_parameters ||
        (goal != NULL && strcmp(goal, "in-sync") != 0 && strcmp(goal, "serving") != 0))
        return refuse(out, 400, "The only parameter is for=in-sync or for=serving.");

    const json_t *directories = json_object_get(status, "directories");
    bool found = false, met = true;
    if (wanted == NULL)
        write_health(out, "", status);
    for (size_t i = 0; i < json_array_size(directories); i++) {
        const json_t *directory = json_array_get(directories, i);
        const char *name = json_text_at(directory, "name");
        if (wanted != NULL && strcmp(name, wanted) != 0)
            continue;
        found = true;
        met = met && meets(directory, goal);
        write_health(out, name, directory);
    }
    if (wanted != NULL && !found)
        return refuse(out, 404, "This node has no such directory.");
    return (struct http_reply){met && (found || goal == NULL) ? 200 : 503, TEXT_TYPE};
}

static const struct route {
    const char *path;
    bool prefix;
    struct http_reply (*answer)(const json_t *status, const struct http_query *query, FILE *out);
} routes[] = {
    {"/status.json", false, answer_status},
    {"/metrics", false, answer_metrics},
    {"/health", false, answer_health},
    {"/health/", true, answer_health},
};

/* The body is made under the lock too, so all HTTP clients together keep one core busy at most. */
static struct http_reply follow(struct site *site, const struct route *route,
                                const struct http_query *query, FILE *out)
{
    pthread_mutex_lock(&site->mutex);
    bool stopping = site->node->stopping;
    if (!stopping && clock_now_ms() >= site->status_expiry_ms) {
        json_decref(site->status);
        site->status = status_json(site->node, NULL);
        site->status_expiry_ms = clock_now_ms() + STATUS_LIFE_MS;
    }
    struct http_reply answer = stopping ? refuse(out, 503, "replicad is stopping.")
                                        : route->answer(site->status, query, out);
    pthread_mutex_unlock(&site->mutex);
    return answer;
}

static struct http_reply answer_history(struct site *site, const struct http_query *query,
                                        FILE *out)
{
    pthread_mutex_lock(&site->mutex);
    json_t *history = history_json(site->node, query->path + strlen(HISTORY_PATH));
    struct http_reply answer = history != NULL
                                   ? answer_status(history, query, out)
                                   : refuse(out, 404, "This node has no such directory.");
    json_decref(history);
    pthread_mutex_unlock(&site->mutex);
    return answer;
}

struct http_reply site_answer(struct site *site, const struct http_query *query, FILE *out)
{
    if (strcmp(query->method, "GET") != 0 && strcmp(query->method, "HEAD") != 0)
        return refuse(out, 405, "This server is read-only. Make changes with replicactl.");
    for (size_t i = 0; i < ARRAY_SIZE(files); i++) {
        if (strcmp(query->path, files[i].path) == 0) {
            fwrite(files[i].content.data, 1, files[i].content.size, out);
            return (struct http_reply){200, files[i].type};
        }
    }
    if (strncmp(query->path, HISTORY_PATH, strlen(HISTORY_PATH)) == 0)
        return answer_history(site, query, out);
    for (const struct route *route = routes; route < routes + ARRAY_SIZE(routes); route++) {
        if (strncmp(query->path, route->path, strlen(route->path) + !route->prefix) == 0)
            return follow(site, route, query, out);
    }
    return refuse(out, 404, "Not found. There are /, /status.json, /metrics and /health.");
}
