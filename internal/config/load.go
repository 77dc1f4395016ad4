package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"strings"

	"github.com/spf13/viper"
)

const envPrefix = "FENCEPOST"

// Load reads a file, or none if path is empty, and lets FENCEPOST_* variables
// override it. Every failure is an *Error.
func Load(path string) (*Config, error) {
	var data []byte
	if path != "" {
		var err error
		if data, err = readFile(path); err != nil {
			if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
				err = pathErr.Err
			}
			problem := Problem{Message: "cannot read the file: " + err.Error(), Suggestion: "check the path given to -c"}
			return nil, &Error{File: path, Problems: []Problem{problem}}
		}
	}
	config, problems := build(data, true)
	if problems != nil {
		return nil, &Error{File: path, Problems: problems}
	}
	return config, nil
}

// Parse reads a file's content. It expands ${VAR}, but unlike Load it ignores
// FENCEPOST_* overrides, so the result names the servers that the content names.
func Parse(data []byte) (*Config, error) {
	config, problems := build(data, false)
	if problems != nil {
		return nil, &Error{Problems: problems}
	}
	return config, nil
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return io.ReadAll(io.LimitReader(file, maxFileSize+1))
}

// build checks the YAML tree itself and hands viper typed values, because
// viper's own reader forgets lines, folds the case of keys and guesses types.
func build(data []byte, overrides bool) (*Config, []Problem) {
	root, problem := parseDocument(data)
	if problem != nil {
		return nil, []Problem{*problem}
	}
	r := newReport()
	settings := viper.New()
	if overrides {
		override(settings, r)
	}
	file := (&reader{report: r}).mapping(root, reflect.TypeFor[Config](), "")
	config := Default()
	if err := errors.Join(settings.MergeConfigMap(file), settings.Unmarshal(&config)); err != nil {
		return nil, []Problem{{Message: fmt.Sprintf("cannot apply the settings: %v", err)}}
	}
	config.fillLists()
	r.validate(&config)
	return &config, r.sorted()
}

// override applies the variable of each key that holds a single value. Other
// FENCEPOST_* names are no mistake: Kubernetes makes some for a service of that name.
func override(settings *viper.Viper, r *report) {
	env := viper.NewWithOptions(viper.EnvKeyReplacer(strings.NewReplacer(".", "_")))
	env.SetEnvPrefix(envPrefix)
	env.AutomaticEnv()
	for _, key := range allKeys(reflect.TypeFor[Config](), "") {
		// A secret read from a file often keeps its final newline.
		text := strings.TrimSpace(env.GetString(key.name))
		if text == "" || !key.single() || strings.Contains(key.name, "[") {
			continue
		}
		r.variables[key.name] = variableFor(key.name)
		if value := r.convert(text, key.typ, key.name); value != nil {
			settings.Set(key.name, value)
		}
	}
}

func variableFor(path string) string {
	return envPrefix + "_" + strings.ToUpper(strings.ReplaceAll(path, ".", "_"))
}
