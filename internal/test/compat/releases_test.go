package compat

// releases are the released commits, oldest first. A line here puts one through every check.
var releases = []string{
	"a2878625162ba36b713657acedbea900e600dfca",
}
