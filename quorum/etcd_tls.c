#include "quorum/etcd_tls.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>

#include "base/hash.h"

#define PEM_FIELD "Cert:"

uint64_t etcd_tls_stamp(const struct etcd_address *address)
{
    const char *paths[] = {address->ca, address->cert, address->key};
    uint64_t stamp = 0;
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        struct stat status;
        if (paths[i][0] == '\0' || stat(paths[i], &status) != 0)
            continue;
        uint64_t fields[] = {status.st_dev, status.st_ino, status.st_size, status.st_ctim.tv_sec,
                             status.st_ctim.tv_nsec};
        stamp = hash_seeded(fields, sizeof(fields), stamp);
    }
    return stamp;
}

/* A certificate that names no extended key usage has them all. */
static bool lacks_client_auth(const char *pem)
{
    BIO *input = BIO_new_mem_buf(pem, -1);
    X509 *certificate = input != NULL ? PEM_read_bio_X509(input, NULL, NULL, NULL) : NULL;
    bool lacks = certificate != NULL &&
                 (X509_get_extended_key_usage(certificate) & (XKU_SSL_CLIENT | XKU_ANYEKU)) == 0;
    X509_free(certificate);
    BIO_free(input);
    return lacks;
}

bool etcd_tls_gateway_is_barred(CURL *transfer, const char *message)
{
    /* Errors of the member itself, such as "no leader", show that the gateway has reached it. */
    if (strncmp(message, "etcdserver:", strlen("etcdserver:")) == 0)
        return false;
    struct curl_certinfo *chain = NULL;
    if (curl_easy_getinfo(transfer, CURLINFO_CERTINFO, &chain) != CURLE_OK || chain == NULL ||
        chain->num_of_certs < 1)
        return false;
    for (const struct curl_slist *field = chain->certinfo[0]; field != NULL; field = field->next)
        if (strncmp(field->data, PEM_FIELD, strlen(PEM_FIELD)) == 0)
            return lacks_client_auth(field->data + strlen(PEM_FIELD));
    return false;
}
