/* Looks for `tag` among sixteen 16-bit tags. */

#include <stdint.h>
#include <string.h>

/* Returns 0 if it is absent, and its place plus one if it is there once.
 * The compiler picks SSE2, NEON or plain words. */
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

/* Returns 1 or 0. On x86 that is quicker, by an instruction that plain C cannot ask for. */
#ifdef __SSE2__
#include <emmintrin.h>

static inline unsigned has_tag(const uint16_t *tags, uint16_t tag)
{
    __m128i wanted = _mm_set1_epi16(tag);
    __m128i first = _mm_cmpeq_epi16(_mm_loadu_si128((const void *)tags), wanted);
    __m128i second = _mm_cmpeq_epi16(_mm_loadu_si128((const void *)(tags + 8)), wanted);

    return _mm_movemask_epi8(first | second) != 0;
}
#else
static inline unsigned has_tag(const uint16_t *tags, uint16_t tag)
{
    return find_tag(tags, tag) != 0;
}
#endif
