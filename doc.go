// Package corral is a cache-aside layer over Redis. It protects the database behind
// it, the origin, from a stampede (one hot key expires) and an avalanche (many keys
// expire together).
//
// Wrap the database call in [GetOrFetch], and call [Cache.Delete] after changing the
// row. [Tag] and [Cache.DeleteTags] reach the pages and lists that were built from it.
// For values that are looked up by id, a [Loader] does more. [Cache.Take] fits an
// interface that fills a destination. [NewInMemory] gives the same API without Redis.
//
// # Promises
//
//  1. One fetch per fleet. However many callers on however many instances miss
//     a key, a healthy origin is asked once.
//  2. No herd at expiry. Keys written together do not expire together, and a hot
//     key is refreshed before it expires. With GetOrFetch one caller does that
//     while the others are served. A Loader does it in the background.
//  3. Deleted stays deleted. Once Delete, DeletePrefix, DeleteTags or Set has
//     returned nil, no call that starts later, on any instance, returns a value whose
//     fetch began before that write. A plain DEL does the same, except for local copies.
//     With [Cache.Transaction] and [WithReplicaLag], neither a crash nor a lagging
//     replica leaves an old value for its TTL.
//  4. Trouble is no worse with corral than without. When Redis or the origin is
//     slow, stalled or away, as many calls succeed in time as with careful
//     hand-written code, and the origin gets no more queries than with no cache. A
//     stall that the caller has time for is waited out.
//  5. Every wait ends. A caller returns by its own deadline. Its leaving, its
//     options and its bad id harm nobody else.
//  6. A miss returns what a hit would, no caller can change what another
//     receives, and a field that is found to be lost in encoding is logged.
//  7. A request's data stays its own. Unless you opt in, corral never starts
//     your fetch function after its call has returned. It copies the keys and ids
//     that it keeps.
//
// The third has limits under [WithLocal] and [WithoutLock], and where Redis itself
// can lose a write: docs/failures.md lists them. docs/benchmarks.md measures the
// fourth. Under [Cache.Take], [Bypass] and [Cache.Transaction], the fifth needs your
// function to heed its context. The sixth does not hold under [WithSharedValues], or for
// a value that cannot be encoded. For the seventh, [GetOrFetch] says what a fetch must not capture.
package corral
