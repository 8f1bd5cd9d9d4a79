/* Looks for `tag` among sixteen 16-bit tags. The compiler picks SSE2, NEON or plain words.
 * Returns 0 if it is absent, and its place plus one if it is there once. */

#include <stdint.h>
#include <string.h>

static inline unsigned find_tag(const uint16_t *tags, uint16_t tag)
{
    typedef uint16_t eight __attribute__((vector_size(16)));
    const eight places = {1, 2, 3, 4, 5, 6, 7, 8};
    eight first, second, found;
    uint64_t halves[2], all;

    memcpy(&first, tags, sizeof first);
    memcpy(&second, tags + 8, sizeof second);
    found = ((eight)(first == tag) & places) | ((eight)(second == tag) & (places + 8));
    memcpy(halves, &found, sizeof halves);
    all = halves[0] | halves[1];
    return (all * 0x0001000100010001) >> 48;
}
