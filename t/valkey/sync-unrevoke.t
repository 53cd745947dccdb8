#!/usr/bin/env perl

# t/sync-unrevoke.t, with Valkey in place of Redis.

use strict;
use warnings;

use FindBin;

local $ENV{TEST_VALKEY} = 1;
exec $^X, "$FindBin::Bin/../sync-unrevoke.t" or die "exec: $!";
