// Package api compares the exported API and the migrations with their
// baselines. Those are text, so that a change shows in review and no upgrade of
// Go can make them unreadable.
package api
