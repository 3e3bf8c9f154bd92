/*
 * Pawpaw's device SDK for C.
 *
 * Call pawpaw_open, then pawpaw_append as things happen, and pawpaw_run_if_due
 * from a background thread.
 *
 * Text     Every string is UTF-8 and ends with a NUL.
 * Inputs   They stay yours. The library keeps no pointer to them after a call.
 * Outputs  A parameter named out_... may be NULL if you do not want its value,
 *          except in pawpaw_open. Otherwise it is always written, with zero or
 *          NULL if there is no value. What it held before is not freed.
 * Memory   A string that comes back through a char ** is yours. Pass it to
 *          pawpaw_free, once. Nothing else needs freeing.
 * Errors   A call returns PAWPAW_OK, or another status with a message in
 *          *out_error. NULL inputs, stale handles and bad JSON are errors.
 * Threads  Any thread may make any call at any time, pawpaw_close included.
 *          Calls block, and each but pawpaw_await_run has a deadline.
 * Process  The library holds a Go runtime. Do not unload it, and do not call it
 *          in a forked child that has not called exec.
 */
#ifndef PAWPAW_H
#define PAWPAW_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The length of the key that encrypts the store. */
#define PAWPAW_KEY_SIZE 32

/* A handle to an open device. It is never 0, and is never used again after pawpaw_close. */
typedef uint64_t pawpaw_device;

/* One of the values below. Treat any that you do not know as PAWPAW_FAILED. */
typedef int32_t pawpaw_status;

enum {
    PAWPAW_OK = 0,
    /* A failure without a status of its own, such as bad input or no network. */
    PAWPAW_FAILED = 1,
    /* The handle has been closed, or never came from pawpaw_open. */
    PAWPAW_CLOSED = 2,
    /* A file of the store is missing or corrupt. Close the device and call pawpaw_repair. */
    PAWPAW_DAMAGED = 3,
    /* The key has changed. If the old one is gone for good, call pawpaw_repair. */
    PAWPAW_WRONG_KEY = 4,
    /* A write failed and changed nothing. Try again later. */
    PAWPAW_NO_SPACE = 5,
    /* The store was not free in time. Try again later. */
    PAWPAW_BUSY = 6
};

/*
 * Opens the store in dir, and creates it the first time. It does not use the network.
 *
 * key is PAWPAW_KEY_SIZE random bytes from the platform's key store. settings is
 * JSON: {"version": 1, "server": ..., "schema": "CREATE TABLE ..."}, where the
 * server is the content of the device.json that ships with the app.
 */
pawpaw_status pawpaw_open(const char *dir, const uint8_t *key, size_t key_size, const char *settings,
                          pawpaw_device *out_device, char **out_error);

/*
 * Makes a store usable again. No process may have it open. If the record of
 * earlier answers is lost, the budget of every day so far counts as spent.
 */
pawpaw_status pawpaw_repair(const char *dir, const uint8_t *key, size_t key_size, const char *settings,
                            char **out_error);

/* Interrupts any call under way, and closes the store. The handle is gone even if it fails. */
pawpaw_status pawpaw_close(pawpaw_device device, char **out_error);

/*
 * Records rows in a table: all of them, or none if it fails.
 *
 * rows is a JSON object or an array of them, such as {"city": "Paris", "seconds": 42}.
 * A value is a string, a number, true, false, null, or {"base64": "..."} for bytes.
 */
pawpaw_status pawpaw_append(pawpaw_device device, const char *table, const char *rows, char **out_error);

/* The same, for rows that happened earlier. It skips them if they are past their table's retention. */
pawpaw_status pawpaw_append_at(pawpaw_device device, const char *table, const char *rows, int64_t unix_millis,
                               char **out_error);

/* Gives the app's word on the state of the device. By default each holds back pawpaw_run_if_due. */
pawpaw_status pawpaw_set_conditions(pawpaw_device device, bool in_use, bool low_battery, bool metered,
                                    char **out_error);

/*
 * Gives a JWT from the app's own sign-in, for a server that takes logins in place of
 * a shared credential. It is not stored, so set a fresh one before each run. "" clears it.
 */
pawpaw_status pawpaw_set_login(pawpaw_device device, const char *jwt, char **out_error);

/*
 * Checks in if the schedule, the quotas and the app's conditions allow, and is
 * cheap when they do not.
 *
 * *out_next_millis is when to call again, in milliseconds since 1970. Reports are sent
 * by a later call than the one that makes them, usually some seconds later.
 * *out_entries is a JSON array, as pawpaw_history gives, of the queries that the
 * run answered, refused or tried to send. A run that fails sets these too, so
 * free *out_entries whatever the status.
 */
pawpaw_status pawpaw_run_if_due(pawpaw_device device, bool *out_ran, int64_t *out_next_millis, char **out_entries,
                                char **out_error);

/*
 * The same, for an app that gives the library a thread for as long as it lives, and may
 * exit at any moment. It waits until a run has taken place or failed, or until pawpaw_interrupt
 * or pawpaw_close. Call it in a loop. After a failure, first wait until *out_next_millis.
 */
pawpaw_status pawpaw_await_run(pawpaw_device device, bool *out_ran, int64_t *out_next_millis, char **out_entries,
                               char **out_error);

/*
 * Answers the open queries now. It ignores the schedule and does not hide how long
 * the SQL took, so it is meant for development. Free *out_entries whatever the status.
 */
pawpaw_status pawpaw_check_in(pawpaw_device device, char **out_entries, char **out_error);

/* Makes any run or check-in under way return soon. The next one resumes the work. */
pawpaw_status pawpaw_interrupt(pawpaw_device device, char **out_error);

/*
 * Gives a JSON array of every query that the device has answered, and the newest
 * 1,000 that it has refused, oldest first. Its text comes from the server, so
 * escape it before showing it. A reason can depend on the rows, so send it nowhere.
 */
pawpaw_status pawpaw_history(pawpaw_device device, char **out_entries, char **out_error);

/* Gives what a query over all rows could still take from the privacy budget. */
pawpaw_status pawpaw_budget_left(pawpaw_device device, double *out_epsilon, double *out_delta, char **out_error);

/* Tells whether the owner has opted out. */
pawpaw_status pawpaw_opted_out(pawpaw_device device, bool *out_opted_out, char **out_error);

/* Records the owner's choice. While opted out, the device records no rows and makes no connection. */
pawpaw_status pawpaw_set_opted_out(pawpaw_device device, bool opted_out, char **out_error);

/* Erases all rows, unsent reports, tokens and history. It does not reset the budget. */
pawpaw_status pawpaw_forget(pawpaw_device device, char **out_error);

/* Frees a string that the library gave. NULL is allowed. */
void pawpaw_free(char *text);

#ifdef __cplusplus
}
#endif

#endif
