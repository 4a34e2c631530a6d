// Package torture proves the guarantees on real processes under faults. It is
// all tests: `make torture` runs the long form, and docs/guarantees.md describes it.
package torture
