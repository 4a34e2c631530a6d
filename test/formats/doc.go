// Package formats opens what each release stored, and finishes the work in it.
//
// Each folder under testdata is a copy of PostgreSQL, SQLite and Redis, taken
// while work was pending, parked and running. A folder is never written again.
// A release that changes what is stored adds one:
//
//	ONCEWARD_TEST_WRITE_FORMAT=v2 make test PKGS=./test/formats
package formats
