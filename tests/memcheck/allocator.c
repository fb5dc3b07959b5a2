// Has valgrind run these in place of the server's jemalloc, whose blocks it cannot see.

#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <valgrind/valgrind.h>

#define REPLACE(name) I_REPLACE_SONAME_FNNAME_ZU(NONE, _rjem_##name)

// The parts of jemalloc's flags.
enum { LOG_ALIGNMENT = 0x3f, ZERO = 0x40 };

void *REPLACE(malloc)(size_t size) { return malloc(size); }

void *REPLACE(calloc)(size_t count, size_t size) { return calloc(count, size); }

void *REPLACE(realloc)(void *block, size_t size) { return realloc(block, size); }

void REPLACE(sdallocx)(void *block, size_t size, int flags) {
    // Rust and Lua must both say how large a block was.
    if (size != malloc_usable_size(block)) {
        VALGRIND_PRINTF_BACKTRACE("A block is freed with a wrong size\n");
    }
    free(block);
}

static void *allocate(size_t size, int flags) {
    void *block = memalign((size_t)1 << (flags & LOG_ALIGNMENT), size);
    return block && flags & ZERO ? memset(block, 0, size) : block;
}

void *REPLACE(mallocx)(size_t size, int flags) { return allocate(size, flags); }

void *REPLACE(rallocx)(void *old, size_t size, int flags) {
    size_t old_size = malloc_usable_size(old);
    void *block = allocate(size, flags);
    if (block) {
        memcpy(block, old, size < old_size ? size : old_size);
        free(old);
    }
    return block;
}
