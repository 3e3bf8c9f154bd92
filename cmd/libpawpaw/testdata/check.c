/* Uses every function of the library, well and badly. Run it as: check DIR SETTINGS */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "pawpaw.h"

static _Thread_local char *error;

static void want(int line, bool holds) {
    if (!holds) {
        fprintf(stderr, "check.c:%d failed; the last error is: %s\n", line, error ? error : "none");
        exit(1);
    }
}

static void want_status(int line, pawpaw_status got, pawpaw_status status, const char *part) {
    want(line, got == status && (part ? error && strstr(error, part) : !error));
    pawpaw_free(error);
    error = NULL;
}

#define WANT(holds) want(__LINE__, holds)
#define OK(call) want_status(__LINE__, call, PAWPAW_OK, NULL)
#define FAILS(call, status, part) want_status(__LINE__, call, status, part)

static const char *dir, *settings;
static const uint8_t key[PAWPAW_KEY_SIZE] = {1}, other_key[PAWPAW_KEY_SIZE] = {2};
static const char *const row = "{\"city\": \"Paris\", \"seconds\": 1}";

static void bad_opens(void) {
    pawpaw_device d = 99;
    FAILS(pawpaw_open(NULL, key, sizeof key, settings, &d, &error), PAWPAW_FAILED, "dir is NULL");
    WANT(d == 0);
    FAILS(pawpaw_open(dir, NULL, sizeof key, settings, &d, &error), PAWPAW_FAILED, "key is NULL");
    FAILS(pawpaw_open(dir, key, SIZE_MAX, settings, &d, &error), PAWPAW_FAILED, "key_size");
    FAILS(pawpaw_open(dir, key, sizeof key, NULL, &d, &error), PAWPAW_FAILED, "settings is NULL");
    FAILS(pawpaw_open(dir, key, sizeof key, "{", &d, &error), PAWPAW_FAILED, "not JSON");
    FAILS(pawpaw_open(dir, key, sizeof key, settings, NULL, &error), PAWPAW_FAILED, "out_device is NULL");
    FAILS(pawpaw_repair(NULL, NULL, 0, NULL, &error), PAWPAW_FAILED, "NULL");
    WANT(pawpaw_open(NULL, NULL, 0, NULL, NULL, NULL) == PAWPAW_FAILED);
}

static void bad_handle(pawpaw_device d) {
    /* Outputs start as rubbish, to show that they are always written. */
    char rubbish, *entries[3] = {&rubbish, &rubbish, &rubbish};
    bool ran = true, out = true;
    int64_t next = 1;
    double epsilon = 1, delta = 1;
#define CLOSED(call) FAILS(call, PAWPAW_CLOSED, "handle")
    CLOSED(pawpaw_close(d, &error));
    CLOSED(pawpaw_append(d, "visits", row, &error));
    CLOSED(pawpaw_append_at(d, "visits", row, 0, &error));
    CLOSED(pawpaw_set_conditions(d, true, true, true, &error));
    CLOSED(pawpaw_set_login(d, "", &error));
    CLOSED(pawpaw_run_if_due(d, &ran, &next, &entries[0], &error));
    CLOSED(pawpaw_await_run(d, &ran, &next, &entries[0], &error));
    CLOSED(pawpaw_check_in(d, &entries[1], &error));
    CLOSED(pawpaw_interrupt(d, &error));
    CLOSED(pawpaw_history(d, &entries[2], &error));
    CLOSED(pawpaw_budget_left(d, &epsilon, &delta, &error));
    CLOSED(pawpaw_opted_out(d, &out, &error));
    CLOSED(pawpaw_set_opted_out(d, true, &error));
    CLOSED(pawpaw_forget(d, &error));
    WANT(!ran && !out && !next && !epsilon && !delta && !entries[0] && !entries[1] && !entries[2]);
}

static void *append_25(void *device) {
    for (int i = 0; i < 25; i++) {
        OK(pawpaw_append(*(pawpaw_device *)device, "visits", row, &error));
    }
    return NULL;
}

static void *append_until_closed(void *device) {
    pawpaw_status status;
    while ((status = pawpaw_append(*(pawpaw_device *)device, "visits", row, NULL)) == PAWPAW_OK) {
    }
    WANT(status == PAWPAW_CLOSED);
    return NULL;
}

static void *await_until_closed(void *device) {
    FAILS(pawpaw_await_run(*(pawpaw_device *)device, NULL, NULL, NULL, &error), PAWPAW_CLOSED, "closed");
    return NULL;
}

/* Leaves 100 seconds in Paris and 40 in Lagos. */
static void record(pawpaw_device d) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) WANT(pthread_create(&threads[i], NULL, append_25, &d) == 0);
    for (int i = 0; i < 4; i++) WANT(pthread_join(threads[i], NULL) == 0);
    int64_t yesterday = ((int64_t)time(NULL) - 86400) * 1000;
    OK(pawpaw_append_at(d, "visits", "[{\"city\": \"Lagos\", \"seconds\": 40}]", yesterday, &error));

    FAILS(pawpaw_append(d, NULL, row, &error), PAWPAW_FAILED, "table is NULL");
    FAILS(pawpaw_append(d, "visits", NULL, &error), PAWPAW_FAILED, "rows is NULL");
    FAILS(pawpaw_append_at(d, "visits", NULL, yesterday, &error), PAWPAW_FAILED, "rows is NULL");
    FAILS(pawpaw_append(d, "visits", "{\"city\": ", &error), PAWPAW_FAILED, "not JSON");
    FAILS(pawpaw_append(d, "visits", "{\"city\": \"\xff\"}", &error), PAWPAW_FAILED, "UTF-8");
    FAILS(pawpaw_append(d, "vists", row, &error), PAWPAW_FAILED, "visits");

    bool out = false;
    OK(pawpaw_set_opted_out(d, true, &error));
    OK(pawpaw_opted_out(d, &out, &error));
    WANT(out);
    OK(pawpaw_append(d, "visits", row, &error));
    OK(pawpaw_set_opted_out(d, false, &error));
}

static void answer(pawpaw_device d) {
    char *entries;
    bool ran = true;
    int64_t next;
    OK(pawpaw_set_conditions(d, false, true, false, &error));
    OK(pawpaw_run_if_due(d, &ran, &next, &entries, &error));
    WANT(!ran && next / 1000 > (int64_t)time(NULL) - 3600 && strcmp(entries, "[]") == 0);
    pawpaw_free(entries);
    OK(pawpaw_run_if_due(d, NULL, NULL, NULL, &error));
    OK(pawpaw_interrupt(d, &error));

    FAILS(pawpaw_set_login(d, NULL, &error), PAWPAW_FAILED, "jwt is NULL");
    FAILS(pawpaw_set_login(d, "a.login", &error), PAWPAW_FAILED, "takes no login");
    OK(pawpaw_check_in(d, &entries, &error));
    WANT(strstr(entries, "\"answered\"") != NULL);
    pawpaw_free(entries);

    double epsilon, delta;
    OK(pawpaw_budget_left(d, &epsilon, &delta, &error));
    WANT(epsilon == 9 && delta > 0 && delta < 1e-5);
    OK(pawpaw_history(d, &entries, &error));
    WANT(strstr(entries, "\"exact\"") != NULL);
    pawpaw_free(entries);
    OK(pawpaw_forget(d, &error));
    OK(pawpaw_history(d, &entries, &error));
    WANT(strcmp(entries, "[]") == 0);
    pawpaw_free(entries);
}

int main(int argc, char **argv) {
    WANT(argc == 3);
    dir = argv[1], settings = argv[2];
    pawpaw_free(NULL);
    bad_opens();
    bad_handle(0);
    bad_handle(UINT64_MAX);

    pawpaw_device d, again;
    OK(pawpaw_open(dir, key, sizeof key, settings, &d, &error));
    record(d);
    answer(d);
    /* The battery is still low, so no run comes. */
    pthread_t thread, waiter;
    WANT(pthread_create(&waiter, NULL, await_until_closed, &d) == 0);
    WANT(pthread_create(&thread, NULL, append_until_closed, &d) == 0);
    OK(pawpaw_append(d, "visits", row, &error));
    OK(pawpaw_close(d, &error));
    WANT(pthread_join(thread, NULL) == 0 && pthread_join(waiter, NULL) == 0);

    FAILS(pawpaw_open(dir, other_key, sizeof other_key, settings, &again, &error), PAWPAW_WRONG_KEY, "key");
    OK(pawpaw_repair(dir, other_key, sizeof other_key, settings, &error));
    OK(pawpaw_open(dir, other_key, sizeof other_key, settings, &again, &error));
    bad_handle(d);
    OK(pawpaw_close(again, &error));
    puts("done");
    return 0;
}
