package api

import (
	"fmt"
	"go/types"
	"strings"
)

// describe returns a line for each thing in pkg that a program can depend on.
// Adding a name, a field or a method only adds lines. A break takes one away.
func describe(pkg *types.Package) []string {
	d := describer{pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if o := pkg.Scope().Lookup(name); o.Exported() {
			d.object(o)
		}
	}
	return d.lines
}

type describer struct {
	pkg   *types.Package
	lines []string
}

func (d *describer) add(format string, args ...any) {
	d.lines = append(d.lines, shortPath(d.pkg)+": "+fmt.Sprintf(format, args...))
}

func shortPath(pkg *types.Package) string {
	if pkg.Path() == module {
		return pkg.Name()
	}
	return strings.TrimPrefix(pkg.Path(), module+"/")
}

func (d *describer) object(o types.Object) {
	switch o := o.(type) {
	case *types.Const:
		d.add("const %s %s = %s", o.Name(), d.text(o.Type()), o.Val().ExactString())
	case *types.Var:
		d.add("var %s %s", o.Name(), d.text(o.Type()))
	case *types.Func:
		d.add("func %s%s%s", o.Name(), d.typeParams(o.Signature().TypeParams()), d.signature(o))
	case *types.TypeName:
		if named, ok := o.Type().(*types.Named); ok {
			d.named(named)
		} else {
			d.add("type %s = %s", o.Name(), d.text(types.Unalias(o.Type())))
		}
	}
}

func (d *describer) named(t *types.Named) {
	name := t.Obj().Name() + d.typeParams(t.TypeParams())
	byValue := false
	for m := range t.Methods() {
		if _, pointer := m.Signature().Recv().Type().(*types.Pointer); m.Exported() && pointer {
			d.add("method (*%s) %s%s", t.Obj().Name(), m.Name(), d.signature(m))
		} else if m.Exported() {
			byValue = true
			d.add("method (%s) %s%s", t.Obj().Name(), m.Name(), d.signature(m))
		}
	}
	switch u := t.Underlying().(type) {
	case *types.Interface:
		// On one line, since a new method breaks every implementation.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+d.signature(m))
		}
		d.add("type %s interface { %s }", name, strings.Join(methods, "; "))
	case *types.Struct:
		d.add("type %s struct", name)
		for f := range u.Fields() {
			if f.Exported() {
				byValue = true
				d.add("field %s.%s %s%s", t.Obj().Name(), f.Name(), d.text(f.Type()), map[bool]string{true: ", embedded"}[f.Embedded()])
			}
		}
		if byValue && types.Comparable(t) {
			d.add("type %s is comparable", name)
		}
	default:
		d.add("type %s %s", name, d.text(u))
	}
}

func (d *describer) signature(f *types.Func) string {
	return strings.TrimPrefix(d.text(f.Signature()), "func")
}

func (d *describer) typeParams(list *types.TypeParamList) string {
	if list.Len() == 0 {
		return ""
	}
	var params []string
	for p := range list.TypeParams() {
		params = append(params, p.Obj().Name()+" "+d.text(p.Constraint()))
	}
	return "[" + strings.Join(params, ", ") + "]"
}

func (d *describer) text(t types.Type) string {
	return types.TypeString(unnamed(t), func(pkg *types.Package) string {
		if pkg == d.pkg {
			return ""
		}
		return shortPath(pkg)
	})
}

// unnamed drops the names of a function's parameters, which are free to change.
func unnamed(t types.Type) types.Type {
	sig, ok := t.(*types.Signature)
	if !ok {
		return t
	}
	strip := func(list *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range list.Variables() {
			vars = append(vars, types.NewParam(0, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(vars...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(sig.Params()), strip(sig.Results()), sig.Variadic())
}
