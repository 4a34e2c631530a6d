package sqlstore

import (
	sqldriver "database/sql/driver"
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"weak"
)

// vetoes holds each live connection's flag, under a weak pointer to it. A
// connection has one hook, whichever DBs share its pool, and mattn's driver
// keeps every hook that it is given, so each is set once.
var vetoes sync.Map // weak.Pointer[byte] to *atomic.Bool

// commitVeto returns a flag that, while it is set, turns every commit on a
// driver's connection into a rollback. It does nothing if the driver has no commit hook.
func commitVeto(conn any) *atomic.Bool {
	if wrapper, ok := conn.(interface{ Raw() sqldriver.Conn }); ok { // as otelsql's
		return commitVeto(wrapper.Raw())
	}
	v := reflect.ValueOf(conn)
	register := v.MethodByName("RegisterCommitHook")
	if v.Kind() != reflect.Pointer || !register.IsValid() || register.Type().NumIn() != 1 {
		return new(atomic.Bool)
	}
	address := (*byte)(v.UnsafePointer())
	key := weak.Make(address)
	if veto, ok := vetoes.Load(key); ok {
		return veto.(*atomic.Bool)
	}

	veto := new(atomic.Bool)
	// modernc's hook returns an int32, and mattn's an int.
	for _, hook := range []reflect.Value{reflect.ValueOf(commitHook[int32](veto)), reflect.ValueOf(commitHook[int](veto))} {
		if hook.Type().AssignableTo(register.Type().In(0)) {
			register.Call([]reflect.Value{hook})
		}
	}
	vetoes.Store(key, veto)
	runtime.AddCleanup(address, func(key weak.Pointer[byte]) { vetoes.Delete(key) }, key)
	return veto
}

func commitHook[T int | int32](veto *atomic.Bool) func() T {
	return func() T {
		if veto.Load() {
			return 1
		}
		return 0
	}
}
