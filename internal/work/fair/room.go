// Package fair shares something bounded, such as workers or connections, among
// classes of work, such as topics or kinds of saga.
//
// Work that hangs cannot be made to give its place back. So some places are kept
// free for whoever comes next.
package fair

// Room returns how many more places a class may take, when it holds held of the
// used ones.
//
// Any class may take all but the last eighth, which is at least one place. Of
// those it may take one only while it holds fewer than are free. So of 512 places,
// classes that hang one after another get 448, 32, 16, 8 and so on.
func Room(size, used, held int) int {
	free := size - used
	return max(free-max(size/8, 1), (free-held+1)/2, 0)
}
