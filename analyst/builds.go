package analyst

import (
	"context"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// UseBuild sends new runs to the enclave build whose measurement starts with some hexadecimal digits. System lists the builds.
// It refuses one that some apps do not accept. With force it goes ahead, and returns which those are. It needs an admin.
func (c *Client) UseBuild(ctx context.Context, build string, force bool) (warnings []string, err error) {
	res, err := call(ctx, c, shortCall, c.service.UseBuild, &analystv1.UseBuildRequest{Build: build, Force: force})
	return res.GetWarnings(), err
}

// DropBuild gives up the open runs of an enclave build that is gone for good. It needs an admin.
func (c *Client) DropBuild(ctx context.Context, build string) (*analystv1.DropBuildResponse, error) {
	return call(ctx, c, shortCall, c.service.DropBuild, &analystv1.DropBuildRequest{Build: build})
}
