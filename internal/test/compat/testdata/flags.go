// This file is added to a build of cmd/pawpaw, to make it list its commands and
// flags. Its help text would not do: that names a flag's value, and not its type.
package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func init() {
	var list func(path string, cmd *cobra.Command)
	list = func(path string, cmd *cobra.Command) {
		fmt.Println(path)
		flag := func(f *pflag.Flag) {
			fmt.Printf("%s --%s takes %s\n", path, f.Name, f.Value.Type())
			if f.Shorthand != "" {
				fmt.Printf("%s -%s is --%s\n", path, f.Shorthand, f.Name)
			}
			if f.NoOptDefVal != "" {
				fmt.Printf("%s --%s alone means %s\n", path, f.Name, f.NoOptDefVal)
			}
			if strings.HasSuffix(f.Usage, "(required)") || f.Annotations[cobra.BashCompOneRequiredFlag] != nil {
				fmt.Printf("%s requires --%s\n", path, f.Name)
			}
		}
		cmd.InitDefaultHelpFlag()
		cmd.InitDefaultVersionFlag()
		cmd.LocalFlags().VisitAll(flag)
		cmd.InheritedFlags().VisitAll(flag)
		for _, sub := range cmd.Commands() {
			for _, name := range append([]string{sub.Name()}, sub.Aliases...) {
				list(path+" "+name, sub)
			}
		}
	}
	root := newRoot()
	root.InitDefaultCompletionCmd()
	list("pawpaw", root)
	os.Exit(0)
}
