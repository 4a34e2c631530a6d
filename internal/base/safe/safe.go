// Package safe calls the user's code so that neither a panic nor a broken error
// can take the process down.
package safe

import (
	"errors"
	"fmt"
	"runtime/debug"
)

// Call calls fn, and passes its error through [Error]. It turns a panic into an
// error that carries the stack.
func Call(fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return Error(fn())
}

// Error returns err if its methods can be called, and otherwise a plain error that
// says what is wrong with it. The usual cause is a nil pointer returned as an error.
func Error(err error) (usable error) {
	if err == nil {
		return nil
	}
	defer func() {
		if p := recover(); p != nil {
			usable = fmt.Errorf("the error of type %T is or wraps a nil pointer, or is otherwise broken: %v", err, p)
		}
	}()
	if !exercise(err, 0) {
		return fmt.Errorf("the error of type %T wraps itself, or is nested more than %d deep", err, mostDepth)
	}
	return err
}

const mostDepth = 1000

var errOther = errors.New("no error is this one")

// exercise calls each method that package errors would, on err and all that it
// wraps. It reports false if that has no end.
func exercise(err error, depth int) bool {
	if err == nil {
		return true
	}
	if depth > mostDepth {
		return false
	}
	var wrapped []error
	switch e := err.(type) { //nolint:errorlint // it visits each link of the chain
	case interface{ Unwrap() error }:
		wrapped = []error{e.Unwrap()}
	case interface{ Unwrap() []error }:
		wrapped = e.Unwrap()
	}
	// These come first, since the text of an error that wraps itself may overflow the stack.
	for _, inner := range wrapped {
		if !exercise(inner, depth+1) {
			return false
		}
	}
	if e, ok := err.(interface{ Is(error) bool }); ok {
		e.Is(errOther)
	}
	if e, ok := err.(interface{ As(any) bool }); ok {
		e.As(new(interface{ noErrorHasThis() }))
	}
	_ = err.Error()
	return true
}
