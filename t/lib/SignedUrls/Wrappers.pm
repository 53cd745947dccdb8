package SignedUrls::Wrappers;

# A link as mail filters and redirects wrap it. Nothing is ever sent to these hosts.

use strict;
use warnings;

use Exporter qw(import);

use SignedUrls::Sign;

our @EXPORT = qw(safe_links google_redirect proofpoint_v2 proofpoint_v3);

sub safe_links { return 'https://eur01.safelinks.protection.outlook.com/?url=' . escape($_[0]) . '&data=05%7C02%7C&sdata=' . 'x' x 43 . '%3D&reserved=0' }

sub google_redirect { return 'https://www.google.com/url?q=' . $_[0] =~ s/([%&=+])/escape($1)/ger . '&sa=D&ust=1900000000000000&usg=AOvVaw0' }

sub proofpoint_v2 {
    my $link = $_[0] =~ s{([^A-Za-z0-9./])}{sprintf '-%02X', ord $1}ger =~ tr{/}{_}r;
    return "https://urldefense.proofpoint.com/v2/url?u=$link&d=DwMFaQ&c=abc&e=";
}

sub proofpoint_v3 {
    my ($link) = @_;
    my $replaced = join '', $link =~ /[%+*#~]/g;
    $link =~ s/([%+*#~]+)/length $1 == 1 ? '*' : '**' . ('A' .. 'Z')[length($1) - 2]/ge;
    return "https://urldefense.com/v3/__${link}__;" . unpadded($replaced) . '!!Bt8RZ!7ZGH_cow$';
}

1;
