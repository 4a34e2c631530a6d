// Package conformance holds every dialect and driver to the contracts of storage's
// operations. It has only tests, and none of them asks which database it is on.
package conformance
