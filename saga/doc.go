// Package saga runs work that spans services, and survives any crash.
//
// A [Saga] is a list of steps, each with an optional undo. It ends with every
// step done, or with those that may have taken effect undone in reverse order.
// A step can [Await] a signal, [Sleep], run others in [Parallel] or start a [Child].
//
// A [Process] is driven by messages instead. It keeps state between them, sends
// messages of its own and sets time-outs, for flows that loop, or take
// messages in any order.
//
// Both are defined on a [Worker], keep typed state as JSON, and hold no
// goroutine or memory while they wait. [Instances] shows their history, and
// resumes or cancels them. A [Barrier] makes a service safe to call from a step.
package saga
