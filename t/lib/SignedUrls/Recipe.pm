package SignedUrls::Recipe;

# Runs a folder of nginx-conf/ as it is, but for its ports and where nginx keeps its own files.

use strict;
use warnings;

use Exporter qw(import);
use File::Basename qw(basename);

use SignedUrls::Nginx;

our @EXPORT = qw(recipe);

# Returns an nginx that is ready for start(). $edit may change the inside of the http block, in $_.
sub recipe {
    my ($name, $edit) = @_;
    my %files = map { basename($_) => slurp($_) } grep {-f} glob "$ROOT/nginx-conf/$name/*";
    local ($_) = delete($files{'nginx.conf'}) =~ /^load_module modules\/ngx_http_signed_urls_module.so;\s+events \{\}\s+http \{\n(.*)\}\n\z/ms
        or die "$name/nginx.conf is not a recipe\n";
    s/:8080\b/:%%PORT%%/g;
    s/:9000\b/:%%PORT_origin%%/g;
    s{state=/var/lib/signed-urls/}{state=%%DIR%%/};
    $edit->() if $edit;
    return SignedUrls::Nginx->new->write(%files, secret => "right-secret\n", 'session-secret' => "session-secret\n")->configure($_);
}

1;
