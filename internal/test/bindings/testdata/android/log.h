/* The one Android header that gobind's support code includes. */
#include <stdio.h>

#define __android_log_print(priority, tag, ...) (fprintf(stderr, __VA_ARGS__), fputc('\n', stderr))
