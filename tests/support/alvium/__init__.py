"""A GenTL producer that plays an Alvium to the real vmbpy and VmbC."""
