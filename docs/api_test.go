package docs

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path"
	"slices"
	"strings"
	"testing"
)

// A released name keeps working for ever, so api.txt makes each change to the exported ones deliberate.
// Lines may be added to it. None may change or go.
func TestExportedNamesAreThoseOfAPITxt(t *testing.T) {
	var got []string
	for name, text := range files(t, ".go") {
		pkg := path.Dir(name)
		if strings.HasPrefix(name, "internal/") || strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, text, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		if file.Name.Name == "main" {
			continue
		}
		ast.FileExports(file)
		for _, decl := range file.Decls {
			for _, line := range describe(decl) {
				got = append(got, pkg+": "+line)
			}
		}
	}
	slices.Sort(got)
	want := strings.Split(strings.TrimSpace(files(t, "api.txt")["docs/api.txt"]), "\n")
	for _, line := range got {
		if !slices.Contains(want, line) {
			t.Errorf("exported, but not in api.txt: %s", line)
		}
	}
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("released, but gone or changed: %s", line)
		}
	}
}

func describe(decl ast.Decl) (lines []string) {
	if fn, ok := decl.(*ast.FuncDecl); ok {
		receiver := ""
		if fn.Recv != nil {
			if receiver = strings.TrimPrefix(types.ExprString(fn.Recv.List[0].Type), "*") + "."; !token.IsExported(receiver) {
				return nil
			}
		}
		return []string{receiver + fn.Name.Name + strings.TrimPrefix(types.ExprString(fn.Type), "func")}
	}
	ast.Inspect(decl, func(node ast.Node) bool {
		switch spec := node.(type) {
		case *ast.ValueSpec:
			for _, name := range spec.Names {
				lines = append(lines, name.Name)
			}
		case *ast.TypeSpec:
			lines = append(append(lines, "type "+spec.Name.Name), members(spec)...)
		}
		return true
	})
	return lines
}

func members(spec *ast.TypeSpec) (lines []string) {
	var fields []*ast.Field
	switch typ := spec.Type.(type) {
	case *ast.StructType:
		fields = typ.Fields.List
	case *ast.InterfaceType:
		fields = typ.Methods.List
	}
	for _, field := range fields {
		for _, name := range field.Names {
			lines = append(lines, spec.Name.Name+"."+name.Name+" "+types.ExprString(field.Type))
		}
	}
	return lines
}
