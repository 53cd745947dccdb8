#!/usr/bin/env perl

# t/fleet.t, with Valkey in place of Redis.

use strict;
use warnings;

use FindBin;

local $ENV{TEST_VALKEY} = 1;
exec $^X, "$FindBin::Bin/../fleet.t" or die "exec: $!";
