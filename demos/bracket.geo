// The bracket of bracket.py, in metres. To mesh it again: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
t = 0.005; r = 0.006; w = 0.04; foot = 0.04; arm = 0.08;

// The outline of an angle with a rounded corner, extruded across the width.
Point(1) = {foot, 0, 0};       Point(2) = {foot, 0, t};    Point(3) = {t + r, 0, t};
Point(4) = {t + r, 0, t + r};  Point(5) = {t, 0, t + r};   Point(6) = {t, 0, arm};
Point(7) = {0, 0, arm};        Point(8) = {0, 0, 0};
Line(1) = {1, 2};  Line(2) = {2, 3};  Circle(3) = {3, 4, 5};  Line(4) = {5, 6};
Line(5) = {6, 7};  Line(6) = {7, 8};  Line(7) = {8, 1};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Extrude {0, w, 0} { Surface{1}; }

// A window in the arm.
Cylinder(2) = {-t, w / 2, 0.035, 3 * t, 0, 0, 0.009};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-5;
Physical Volume("bracket") = {3};
Physical Surface("foot") = Surface In BoundingBox {-e, -e, -e, foot + e, w + e, e};
Physical Surface("top") = Surface In BoundingBox {-e, -e, arm - e, t + e, w + e, arm + e};
Mesh.MeshSizeMax = 0.006;
Mesh.MeshSizeFromCurvature = 14;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
