package SignedUrls::Page;

# The examples of a page in docs/, so that a test runs the very lines that a reader copies.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);

use SignedUrls::Nginx;

our @EXPORT = qw(example);

# The first block in $language under $heading.
sub example {
    my ($page, $heading, $language) = @_;
    my ($section) = grep {/\A\Q$heading\E\n/} split /^#+ /m, slurp("$ROOT/docs/$page");
    my ($block)   = ($section // '') =~ /^```$language\n(.*?)^```$/ms or croak "$page has no $language under $heading";
    return $block;
}

1;
