// The provider's own main embeds generated files that its module does not hold.
// Without the schema everything works but `pulumi import`.
package main

import "github.com/pulumi/pulumi-kubernetes/provider/v4/pkg/provider"

func main() {
	provider.Serve("kubernetes", "4.25.0", []byte("{}"), nil)
}
