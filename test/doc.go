// Package test is a module of tests that need more than the library's own
// dependencies, so that programs which use the library never see them.
package test
