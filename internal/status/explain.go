package status

import "regexp"

// echoed matches where a Redis that does not know a command, such as AUTH or HELLO, quotes its arguments.
var echoed = regexp.MustCompile(`(?s), with args beginning with:.*`)

// Explain is the text of a server's error, without any password that the server sent back.
func Explain(err error) string { return echoed.ReplaceAllLiteralString(err.Error(), "") }
